package auditreport

import (
	"strings"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// ConsentChange is an entry of the change log that bears on the report's topics.
type ConsentChange struct {
	Revision     uint64    `json:"revision"`
	Time         time.Time `json:"time"`
	Author       string    `json:"author"`
	AuthorClient string    `json:"author_client,omitempty"`
	policies.Change
}

func changeOf(e *store.Entry) *ConsentChange {
	return &ConsentChange{e.Revision, e.At, e.Author, e.Client, e.Record.Change}
}

func (d *draft) addConsent(e *store.Entry) { d.keep(d.consent, e.Revision, uint64(e.Seq), changeOf(e)) }

// Sentence says what c did.
func (c ConsentChange) Sentence() string {
	switch c.Kind {
	case policies.Withdraw:
		return "withdrew consent to " + inWords(c.Purposes, "nothing") + c.remark()
	case policies.Lift:
		return "lifted the withdrawal of " + inWords(c.Purposes, "every purpose")
	case policies.Unreserve:
		return "removed the reservation"
	case policies.Clear:
		return "removed all reservations and withdrawals"
	case policies.SetPolicy:
		return "changed the policy"
	default:
	}
	sentence := "allowed " + inWords(c.Allow, "nothing")
	if len(c.Prohibit) > 0 {
		sentence += "; prohibited " + inWords(c.Prohibit, "")
	}
	if !c.ExpiresAt.IsZero() {
		sentence += "; until " + stamp(c.ExpiresAt)
	}
	return sentence + c.remark()
}

func (c ConsentChange) remark() string {
	if c.Note == "" {
		return ""
	}
	return " (" + c.Note + ")"
}

func inWords(purposes []policies.Purpose, none string) string {
	if len(purposes) == 0 {
		return none
	}
	names := make([]string, len(purposes))
	for i, p := range purposes {
		names[i] = string(p)
	}
	return strings.Join(names, ", ")
}
