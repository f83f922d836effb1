package restapi

import (
	"time"

	"github.com/telos-mqtt/telos/internal/shipped/grounds"
	"github.com/telos-mqtt/telos/policies"
)

// Decision is one row of the decision log: a run of equal decisions.
type Decision struct {
	Seq       uint64                `json:"seq" doc:"The place in the log."`
	Kind      policies.DecisionKind `json:"kind" enum:"delivery,subscription,pause,command,publish,gap,erasure,prune"`
	Client    string                `json:"client"`
	Principal string                `json:"principal"`
	Topic     string                `json:"topic"`
	Purpose   policies.Purpose      `json:"purpose"`
	AlsoFor   []policies.Purpose    `json:"also_for,omitempty" doc:"Further purposes that the same delivery served."`
	policies.Verdict
	Basis    policies.Basis   `json:"basis,omitempty" doc:"What decided, if not the state in force: published or message."`
	Detail   string           `json:"detail,omitempty"`
	Grounds  *grounds.Grounds `json:"grounds,omitempty" doc:"What decided a delivery beside the reservations, read from detail."`
	Revision uint64           `json:"revision"`
	Count    uint64           `json:"count" doc:"How many equal decisions the row stands for."`
	First    time.Time        `json:"first"`
	Last     time.Time        `json:"last"`
	Node     string           `json:"node,omitempty"`
	Hash     string           `json:"hash" doc:"In a filtered page or stream, that of the last row of its batch."`
	// SharesHash says that Hash is that of a later row.
	SharesHash bool `json:"-"`
}

// Delivered reports whether d stands for messages that were written to its client.
func (d *Decision) Delivered() bool { return d.Kind == policies.DecidedDelivery && d.Allowed }

// Purposes returns every purpose that d was made for.
func (d *Decision) Purposes() []policies.Purpose {
	return append([]policies.Purpose{d.Purpose}, d.AlsoFor...)
}

// ReadDetail sets the fields that follow from d.Detail.
func (d *Decision) ReadDetail() {
	d.AlsoFor, d.Grounds = nil, nil
	if d.Kind == policies.DecidedDelivery && d.Detail != "" {
		d.AlsoFor, d.Grounds = grounds.Parse(d.Detail)
	}
}

// PageDecision is a page of the decision log. Its name is that of its schema in the OpenAPI document.
type PageDecision struct {
	Page[Decision]
	Warnings []string `json:"warnings,omitempty" doc:"Rows that cannot be read, and on the first page what the query narrowly misses."`
}
