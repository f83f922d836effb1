// Package grounds writes and reads the detail of a delivery in the decision log: what decided it beside the
// reservations. It is part of the detail so that the row's hash covers it.
package grounds

import (
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

const alsoFor = "also for "

// Grounds is what a replay needs beside the row and the change log. For most deliveries it is empty.
type Grounds struct {
	Roles             []string         `json:"roles,omitempty" doc:"Those that came with the client's token."`
	Filter            policies.Filter  `json:"filter,omitempty" doc:"The subscription's, in subscribe mode."`
	Narrowing         []policies.Terms `json:"narrowing,omitempty" doc:"The publisher's own terms for the message."`
	PublishedRevision uint64           `json:"published_revision,omitempty" doc:"Given if the terms have changed since."`
	PublishedAt       time.Time        `json:"published_at,omitzero"`
}

// Detail returns the detail of a delivery that also served the purposes others, such as
//
//	also for billing, repair {"roles":["fleet"]}
func (g *Grounds) Detail(others []policies.Purpose) string {
	var parts, names []string
	for _, p := range others {
		names = append(names, string(p))
	}
	if names != nil {
		parts = append(parts, alsoFor+strings.Join(names, ", "))
	}
	if len(g.Roles) > 0 || g.Filter != "" || len(g.Narrowing) > 0 || g.PublishedRevision != 0 {
		text, _ := json.Marshal(*g) // a copy, so that g can stay on the stack; its fields always marshal
		parts = append(parts, string(text))
	}
	return strings.Join(parts, " ")
}

// Parse reads what Detail wrote. The Grounds are nil if it has none.
func Parse(detail string) (others []policies.Purpose, g *Grounds) {
	// No purpose holds a brace.
	if at := strings.IndexByte(detail, '{'); at >= 0 {
		g = &Grounds{}
		if json.Unmarshal([]byte(detail[at:]), g) != nil {
			g = nil
		}
		detail = strings.TrimSuffix(detail[:at], " ")
	}
	list, found := strings.CutPrefix(detail, alsoFor)
	if !found {
		return nil, g
	}
	for name := range strings.SplitSeq(list, ", ") {
		if p := policies.Purpose(name); !slices.Contains(others, p) {
			others = append(others, p)
		}
	}
	return others, g
}
