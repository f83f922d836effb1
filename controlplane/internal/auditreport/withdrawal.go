package auditreport

import (
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// Question asks whether a withdrawal held.
type Question struct {
	Topics   []policies.Filter `json:"-" query:"topic,filter" doc:"One topic filter, which the withdrawal must cover."`
	Purpose  string            `json:"-" query:"purpose" doc:"The purpose, with all under it; * for all."`
	Revision uint64            `json:"-" query:"revision" doc:"Of an earlier withdrawal that was lifted. Left out, the latest."`
}

// The outcomes of a withdrawal report. The first that fits is given.
const (
	NoWithdrawal Outcome = "no_withdrawal" // none covers all of these topics and this purpose
	Violated     Outcome = "violated"      // something was delivered that it forbade
	Unproven     Outcome = "unproven"      // no such delivery is logged, but that does not show that the data stopped
	Lifted       Outcome = "lifted"        // it held, and is no longer in force
	Held         Outcome = "held"
)

// WithdrawalReport is the JSON form of the answer to a Question. The server never holds one whole.
type WithdrawalReport struct {
	Finding
	Deliveries []Traffic         `json:"deliveries" doc:"Since the withdrawal. Forbidden ones come first."`
	Denials    []Traffic         `json:"denials" doc:"Since the withdrawal, for the purpose or one under it."`
	Consent    []ConsentChange   `json:"consent" doc:"Every change on these topics, before the withdrawal and after."`
	Gaps       []logged.Decision `json:"gaps" doc:"Those that reach the time of the withdrawal or lie after it."`
	Closing
}

// Finding is a WithdrawalReport without its long lists.
type Finding struct {
	Title      string           `json:"title"`
	Topic      policies.Filter  `json:"topic"`
	Purpose    policies.Purpose `json:"purpose"`
	Result     Outcome          `json:"outcome" enum:"held,lifted,unproven,violated,no_withdrawal"`
	Summary    string           `json:"summary" doc:"The outcome in sentences."`
	Limits     []string         `json:"limits" doc:"Why it is not proven that the data stopped."`
	Warnings   []string         `json:"warnings" doc:"Rows that cannot be read, and what was probably meant."`
	Until      time.Time        `json:"until" doc:"How far the proof reaches."`
	Generated  time.Time        `json:"generated"`
	Withdrawal *ConsentChange   `json:"withdrawal,omitempty" doc:"It was acknowledged once it was in force everywhere."`
	Ended      *ConsentChange   `json:"ended,omitempty" doc:"The change that first ended it."`
	LastBefore *logged.Decision `json:"last_delivery_before,omitempty" doc:"For the purpose or one under it. It has no hash."`
	Counts     WithdrawalCounts `json:"since" doc:"Messages since the withdrawal."`
	Stopped    []Stoppage       `json:"stopped_subscriptions" doc:"Paused or refused: up to 1000."`
}

// WithdrawalCounts counts messages by the Standing of their delivery, and those denied.
type WithdrawalCounts struct {
	Forbidden    uint64 `json:"forbidden"`
	Doubtful     uint64 `json:"doubtful"`
	AllowedAgain uint64 `json:"allowed_again"`
	Above        uint64 `json:"above"`
	Denied       uint64 `json:"denied"`
}

// Standing is what a withdrawal says of a delivery since.
type Standing string

// The standings.
const (
	Forbidden    Standing = "forbidden"     // the withdrawal was in force, and covered it
	Doubtful     Standing = "doubtful"      // its revision is one without the withdrawal, and its time is long after
	AllowedAgain Standing = "allowed_again" // the withdrawal had ended, or the policy had moved the purpose out of it
	Above        Standing = "above"         // for a purpose above the withdrawn one, which that does not stop
)

// standings has them gravest first.
var standings = []Standing{Forbidden, Doubtful, AllowedAgain, Above}

// Words says what s means.
func (s Standing) Words() string {
	return map[Standing]string{
		Forbidden:    "forbidden by the withdrawal",
		Doubtful:     "its time and its revision disagree",
		AllowedAgain: "no longer withdrawn",
		Above:        "for a wider purpose",
	}[s]
}

// Traffic is the messages that went, or were denied, to one client for one purpose and reason.
type Traffic struct {
	Standing Standing         `json:"standing,omitempty" enum:"forbidden,doubtful,allowed_again,above" doc:"Of a delivery."`
	Purpose  policies.Purpose `json:"purpose"`
	Reason   policies.Reason  `json:"reason"`
	Recipient
}

// Stoppage is a subscription that was paused or refused, and so explains why few denials are logged or none.
type Stoppage struct {
	store.Party
	Filter   policies.Filter  `json:"filter"`
	Purpose  policies.Purpose `json:"purpose"`
	State    string           `json:"state" enum:"paused,resumed,refused" doc:"The last that the log has."`
	Revision uint64           `json:"revision"`
	Time     time.Time        `json:"time"`
}
