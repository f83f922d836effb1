package restapi

import (
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// Erasure is the record of one request to erase the data under a filter.
type Erasure struct {
	ID        uint64          `json:"id"`
	Filter    policies.Filter `json:"filter"`
	Note      string          `json:"note,omitempty"`
	Author    string          `json:"author"`
	Time      time.Time       `json:"time"`
	Revision  uint64          `json:"revision"`
	Node      string          `json:"node,omitempty"`
	Erased    policies.Erased `json:"erased" doc:"The stored messages that were dropped."`
	Notified  int             `json:"notified" doc:"Recipients that have a notice, fetched or not."`
	Confirmed int             `json:"confirmed"`
	Unreached []string        `json:"unreached,omitempty" doc:"The nodes of a cluster that did not confirm the erasure."`
	Warnings  []string        `json:"warnings" doc:"What the erasure may have missed, as it stood at the time."`
}

// ErasureView is an erasure with those who received its data.
type ErasureView struct {
	Erasure
	Recipients []*Holder `json:"recipients"`
	DryRun     bool      `json:"dry_run,omitempty"`
}

// Party is a client id as one principal uses it.
type Party struct {
	Client    string `json:"client"`
	Principal string `json:"principal"`
}

// Holder is a client that received data which an erasure covers.
type Holder struct {
	Party
	Count       uint64    `json:"count" doc:"The messages that it received."`
	Topics      []string  `json:"topics" doc:"Some of their topics."`
	ConfirmedAt time.Time `json:"confirmed_at,omitzero"`
	ConfirmedBy string    `json:"confirmed_by,omitempty" doc:"The token that confirmed for the client, if it did not itself."`
}
