package auditreport

import (
	"cmp"
	"slices"
	"sort"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/meant"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// era is the revisions during which the same was withdrawn on all topics of a filter, under one policy.
type era struct {
	revision  uint64 // its first
	time      time.Time
	cause     *ConsentChange
	hierarchy *policies.Hierarchy
	withdrawn *policies.Consent // what the withdrawals alone amount to; nil if there is none
	stands    bool              // they cover the purpose that is asked about
	reserved  bool              // some reservation or withdrawal covers the filter, so that every delivery is logged
}

// forbids asks the broker's own decision, so grafts and --prohibit-ancestors count as they did then.
func (e *era) forbids(p policies.Purpose) bool {
	return e.withdrawn != nil && e.withdrawn.Decide(p).Reason != policies.ReasonNotAllowed
}

// timeline is the eras of a filter, oldest first. The first is that of revision 0.
type timeline []era

// newTimeline takes the changes whose filter covers all of the one asked about, and those of policy and settings.
func newTimeline(changes []store.Entry, purpose policies.Purpose) timeline {
	slices.SortFunc(changes, func(a, b store.Entry) int {
		return cmp.Or(cmp.Compare(a.Revision, b.Revision), cmp.Compare(a.Seq, b.Seq))
	})
	var (
		state   = policies.NewSnapshot(policies.Options{NoCache: true})
		eras    = timeline{{hierarchy: state.Policy().Hierarchy}}
		current = eras[0]
	)
	for i := range changes {
		e := &changes[i]
		state = state.Apply(e.Revision, e.Record.Change)
		next := eraOf(state, e, purpose)
		// Of the changes in one revision, the cause is the one that withdrew the purpose or ended that.
		if e.Revision == current.revision {
			eras = eras[:len(eras)-1]
			if next.stands == current.stands {
				next.cause = current.cause
			}
		}
		current, eras = next, append(eras, next)
	}
	return eras
}

func eraOf(state *policies.Snapshot, cause *store.Entry, purpose policies.Purpose) era {
	counts := state.Counts()
	e := era{
		revision: cause.Revision, time: cause.At, cause: changeOf(cause), hierarchy: state.Policy().Hierarchy,
		reserved: counts.Reservations+counts.Withdrawals > 0,
	}
	e.cause.Policy = nil // a report names a change of policy, and does not hold it
	var withdrawn []policies.Purpose
	for w := range state.Withdrawals() {
		withdrawn = append(withdrawn, w.Purposes...)
	}
	if len(withdrawn) > 0 {
		e.withdrawn = state.Narrowing(policies.Terms{Prohibit: withdrawn})
		e.stands = meant.Covers(e.hierarchy, withdrawn, purpose)
	}
	return e
}

// at returns the place of the era of a revision.
func (t timeline) at(revision uint64) int {
	return sort.Search(len(t), func(i int) bool { return t[i].revision > revision }) - 1
}

// atTime returns the place of the last era that had been made at a time.
func (t timeline) atTime(at time.Time) int {
	return max(sort.Search(len(t), func(i int) bool { return t[i].time.After(at) })-1, 0)
}

// withdrawals returns the places of the eras with which the purpose came to be withdrawn.
func (t timeline) withdrawals() (places []int) {
	for i := 1; i < len(t); i++ {
		if t[i].stands && !t[i-1].stands {
			places = append(places, i)
		}
	}
	return places
}
