package tally

import (
	"hash/maphash"
	"slices"
	"sync"

	"github.com/telos-mqtt/telos/policies"
)

// Recorder is the decision log.
type Recorder interface {
	// RecordAhead must not keep the slice. If it returns false, the deliveries in the slice must not be made.
	RecordAhead([]policies.Decision) bool
}

// Tally holds decisions about one session that the Recorder does not have yet. It does no locking.
type Tally struct {
	decisions []policies.Decision
	last      *policies.Decision
	// byTopic is indexed by the hash of a topic. It holds 1 + the index of the latest decision on that topic, or 0.
	byTopic [128]uint16
}

var (
	pool      = sync.Pool{New: func() any { return &Tally{} }}
	topicSeed = maphash.MakeSeed()
)

// New returns an empty Tally.
func New() *Tally { return pool.Get().(*Tally) }

// Len returns how many distinct decisions t holds.
func (t *Tally) Len() int { return len(t.decisions) }

// HasDeliveries reports whether t holds a delivery that was allowed.
func (t *Tally) HasDeliveries() bool {
	return slices.ContainsFunc(t.decisions, func(d policies.Decision) bool {
		return d.Allowed && d.Kind == policies.DecidedDelivery
	})
}

// Add makes room for one more decision. The room may hold an old decision, so the caller must set every field.
func (t *Tally) Add() *policies.Decision {
	n := len(t.decisions)
	t.decisions = slices.Grow(t.decisions, 1)[:n+1]
	t.last = &t.decisions[n]
	return t.last
}

// Last returns the decision that was added last, or the one that it was merged into.
func (t *Tally) Last() *policies.Decision { return t.last }

// MergeLast counts the decision that was just added as a repeat, if the latest one on the same topic is equal to it.
func (t *Tally) MergeLast() {
	d, n := t.last, len(t.decisions)
	slot := &t.byTopic[maphash.String(topicSeed, d.Topic)%uint64(len(t.byTopic))]
	if *slot != 0 && int(*slot) < n {
		known := &t.decisions[*slot-1]
		if known.Topic == d.Topic && known.First.Equal(d.First) && known.Revision == d.Revision &&
			known.Kind == d.Kind && known.Purpose == d.Purpose && known.Verdict == d.Verdict &&
			known.Basis == d.Basis && known.Detail == d.Detail {
			known.Count++
			t.decisions, t.last = t.decisions[:n-1], known
			return
		}
	}
	*slot = uint16(n)
}

// Record hands the decisions to r, and reports whether the deliveries among them may be made. A nil Tally has none.
// t must not be used afterwards.
func (t *Tally) Record(r Recorder) bool {
	if t == nil {
		return true
	}
	recorded := r.RecordAhead(t.decisions)
	// byTopic need not be cleared, since MergeLast compares whatever it leads to.
	t.decisions = t.decisions[:0]
	pool.Put(t)
	return recorded
}
