package api

import (
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// Decision is a row of the decision log.
type Decision struct {
	policies.Verdict
	Seq, Revision, Count                    uint64
	Kind, Client, Principal, Topic, Purpose string
	Basis, Detail                           string
	First, Last                             time.Time
}

// Totals counts deliveries and denials.
type Totals struct{ Delivered, Denied uint64 }

// Summary adds up the decisions of a period.
type Summary struct {
	Totals
	StepSeconds float64 `json:"step_seconds"`
	Times       []time.Time
	Truncated   bool
	Purposes    []Series
	Flows       []Flow
}

// Series is one purpose's share of a Summary, step by step.
type Series struct {
	Totals
	Purpose         string
	DeliveredSeries []uint64 `json:"delivered_series"`
	DeniedSeries    []uint64 `json:"denied_series"`
}

// Flow is what went, or did not go, from some topics to a client for a purpose.
type Flow struct {
	Totals
	Topic, Purpose, Client string
}

// Standing says how the decision log stands.
type Standing struct {
	Enabled, Holding bool
	Overflow         string
	SpoolBytes       uint64 `json:"spool_bytes"`
	RetentionSeconds int64  `json:"retention_seconds"`
	Rows, Pruned     uint64
	Checkpoint       Checkpoint
	Gaps             []Decision
	Verified         *Verification
}

// Checkpoint holds the ends of both hash chains.
type Checkpoint struct {
	Time               time.Time
	Changes, Decisions struct {
		Seq  uint64
		Hash string
	}
}

// Verification is the result of checking every hash.
type Verification struct {
	OK                 bool
	Changes, Decisions uint64
	Problems           []struct {
		Log, Message string
		Seq          uint64
	}
	Notes      []string
	Checkpoint Checkpoint
}

// Replay is the result of deciding logged rows again in OPA.
type Replay struct {
	Rows, Checked     uint64
	DisagreementCount uint64 `json:"disagreement_count"`
	Disagreements     []struct {
		Decision Decision
		Message  string
	}
	Unchecked []struct {
		Why  string
		Rows uint64
	}
	Findings []struct {
		Message string
		Rows    uint64
	}
}

// Erasure is an order to erase what is under a filter.
type Erasure struct {
	ID                   uint64
	Filter, Note, Author string
	Time                 time.Time
	Erased               policies.Erased
	Notified, Confirmed  int
	Warnings             []string
	Recipients           []struct {
		Client, Principal string
		Count             uint64
		ConfirmedAt       time.Time `json:"confirmed_at"`
		ConfirmedBy       string    `json:"confirmed_by"`
	}
}
