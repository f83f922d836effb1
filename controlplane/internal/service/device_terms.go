package service

import (
	"fmt"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/meant"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// A command over MQTT cannot name an expiry or a note, so it must not undo one. It keeps those of the reservation that
// it replaces, cannot remove a reservation that has one, and cannot get round an expiry by reserving another filter.

// inheritedExpiries returns, for each record, the expiry that it takes from a broader reservation, or the zero time.
// It may read many reservations, so it runs outside the write lock.
func inheritedExpiries(state *policies.Snapshot, records []store.Record) ([]time.Time, error) {
	expiries := make([]time.Time, len(records))
	for i := range records {
		if records[i].Kind != policies.Reserve {
			continue
		}
		var err error
		expiries[i], err = inheritedExpiry(state, withOwnTerms(state, records[i].Change))
		if err != nil {
			return nil, err
		}
	}
	return expiries, nil
}

func inheritedExpiry(state *policies.Snapshot, c policies.Change) (earliest time.Time, err error) {
	own, _ := state.Reservation(c.Filter)
	h := state.Policy().Hierarchy
	if !slices.ContainsFunc(c.Allow, func(p policies.Purpose) bool { return !meant.Covers(h, own.Allow, p) }) {
		return earliest, nil
	}
	for r := range state.Overlapping(c.Filter) {
		// An expiry that was set on the very filter counts, and a broader one does not shorten it.
		if r.Filter == c.Filter || !lastsLonger(c.ExpiresAt, r.ExpiresAt) || !own.ExpiresAt.IsZero() &&
			r.Filter.Covers(c.Filter) {
			continue
		}
		switch p := prolongedPurpose(state, c, r); {
		case p == "":
		case !r.Filter.Covers(c.Filter):
			return earliest, policies.Refuse(policies.Forbidden,
				"this would allow %q past the expiry of a reservation on some of these topics; "+
					"reserve a narrower filter, or reserve over REST", p)
		case lastsLonger(earliest, r.ExpiresAt):
			earliest = r.ExpiresAt
		}
	}
	return earliest, nil
}

// lastsLonger compares expiries, of which the zero time is never.
func lastsLonger(a, b time.Time) bool { return !b.IsZero() && (a.IsZero() || a.After(b)) }

// prolongedPurpose returns a purpose that only c would still allow on r's topics after r has expired, or "".
func prolongedPurpose(state *policies.Snapshot, c policies.Change, r policies.Reservation) policies.Purpose {
	h := state.Policy().Hierarchy
	shared, _ := r.Filter.Intersect(c.Filter)
	purposes := meant.Common(h, c.Allow, r.Allow)
	for other := range state.Overlapping(shared) {
		if len(purposes) == 0 {
			break
		}
		if !lastsLonger(c.ExpiresAt, other.ExpiresAt) && other.Filter.Covers(shared) {
			purposes = slices.DeleteFunc(purposes, func(p policies.Purpose) bool {
				return meant.Covers(h, other.Allow, p)
			})
		}
	}
	if len(purposes) == 0 {
		return ""
	}
	return purposes[0]
}

// withOwnTerms gives a reservation the expiry and the note of the one that it replaces.
func withOwnTerms(state *policies.Snapshot, c policies.Change) policies.Change {
	if own, replaces := state.Reservation(c.Filter); replaces {
		c.ExpiresAt, c.Note = own.ExpiresAt, own.Note
	}
	return c
}

// keepingTerms returns a command's records as they are to be stored.
func keepingTerms(state *policies.Snapshot, records []store.Record, inherited []time.Time) []store.Record {
	kept := slices.Clone(records)
	for i := range kept {
		switch c := &kept[i].Change; c.Kind {
		case policies.Reserve:
			*c = withOwnTerms(state, *c)
			if lastsLonger(c.ExpiresAt, inherited[i]) {
				c.ExpiresAt = inherited[i]
			}
		case policies.Presubscribe:
			if held, replaces := state.Presubscription(c.Client, c.Filter); replaces && c.Principal == "" {
				c.Principal = held.Principal
			}
		default:
		}
	}
	return kept
}

// refuseDroppingTerms refuses a command that would remove an expiry or a note.
func refuseDroppingTerms(state *policies.Snapshot, c policies.Change) error {
	hasTerms := func(r policies.Reservation) bool { return !r.ExpiresAt.IsZero() || r.Note != "" }
	if own, _ := state.Reservation(c.Filter); c.Kind == policies.Unreserve && hasTerms(own) {
		return policies.Refuse(policies.Forbidden, "the reservation on %.120q has an expiry or a note, so only the "+
			"REST API can remove it; to stop delivery, reserve it for no purpose or withdraw", c.Filter)
	}
	if c.Kind != policies.Clear {
		return nil
	}
	refusal := policies.Refuse(policies.Forbidden,
		"nothing was cleared: a reservation or withdrawal has an expiry or a note, and only the REST API can "+
			"remove those")
	for r := range state.Reservations() {
		if hasTerms(r) {
			return refusal
		}
	}
	for w := range state.Withdrawals() {
		if w.Note != "" {
			return refusal
		}
	}
	return nil
}

// expiryWarnings tells a device of the expiry that its reservation has, although it named none.
func expiryWarnings(state *policies.Snapshot, c policies.Change) []string {
	r, _ := state.Reservation(c.Filter)
	if c.Kind != policies.Reserve || r.ExpiresAt.IsZero() {
		return nil
	}
	standing := "allows nothing after"
	if !r.ExpiresAt.After(time.Now()) {
		standing = "has expired, and has allowed nothing since"
	}
	return []string{fmt.Sprintf("this reservation %s %s; a command keeps the expiry that its topics have, and only "+
		"the REST API can change it",
		standing, r.ExpiresAt.Format(time.RFC3339))}
}
