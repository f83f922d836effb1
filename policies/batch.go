package policies

import (
	"cmp"
	"math"
	"slices"
	"sync/atomic"

	"github.com/telos-mqtt/telos/policies/internal/pmap"
)

// Batch is many reservations, merged into a snapshot's index ahead of time. Applying it as an Import then costs only
// the changes that were made since, however large it is. A Batch is immutable once it has been built, and may come into
// force only once.
type Batch struct {
	base      *Snapshot
	index     index // that of base, with the batch's reservations
	added     int   // how many of them are on filters that base has not reserved
	depth     int
	overtaken []Filter
	// revision is that of all its reservations. It is known only when the batch is applied.
	revision *atomic.Uint64
}

// NewBatch returns a Batch on top of s of the reservations that fill passes to add. Each is a Reserve that Check has
// passed.
func (s *Snapshot) NewBatch(fill func(add func(*Change)) error) (*Batch, error) {
	b := &Batch{base: s, index: s.index, revision: new(atomic.Uint64)}
	edit, pool := pmap.NewEdit(), &termsPool{revision: b.revision}
	return b, fill(func(c *Change) {
		e := &entry{filter: c.Filter}
		e.reserve(pool, c, 0)
		old := b.index.get(c.Filter)
		if old != nil {
			e.withdrawal = old.withdrawal
		}
		b.added += 1 - old.reserved()
		b.depth = max(b.depth, levelCount(c.Filter))
		b.index.set(edit, c.Filter, e)
	})
}

// Onto returns b on top of a later snapshot. It gives up if that differs from b's own in more than most filters.
func (b *Batch) Onto(s *Snapshot, most int) (*Batch, bool) {
	next, edit := *b, pmap.NewEdit()
	next.base, next.overtaken = s, slices.Clip(b.overtaken)
	done := b.base.index.diff(&s.index, func(was, is *entry) bool {
		next.follow(edit, was, is)
		most--
		return most >= 0
	})
	if !done {
		return nil, false
	}
	return &next, true
}

// follow takes over one filter's change from was to is, of which one may be nil.
func (b *Batch) follow(edit pmap.Edit, was, is *entry) {
	filter := cmp.Or(was, is).filter
	own := b.own(filter)
	if own == nil {
		b.index.set(edit, filter, is)
		return
	}
	merged := *own
	merged.withdrawal = nil
	if is != nil {
		merged.withdrawal = is.withdrawal
	}
	b.index.set(edit, filter, &merged)
	b.added += was.reserved() - is.reserved()
	if was.reserved() != is.reserved() || was.reservedAt() != is.reservedAt() {
		b.overtaken = append(b.overtaken, filter)
	}
}

// own returns the entry on filter if its reservation is one of b's.
func (b *Batch) own(filter Filter) *entry {
	if e := b.index.get(filter); e != nil && e.terms != nil && e.terms.revision == b.revision {
		return e
	}
	return nil
}

// Overtaken returns, in order, those of b's filters whose reservation was made, replaced or removed between the
// snapshot that b was built on and the one that it is now on top of.
func (b *Batch) Overtaken() []Filter {
	return slices.Compact(slices.Sorted(slices.Values(b.overtaken)))
}

// Except returns b without its reservations on filters.
func (b *Batch) Except(filters []Filter) *Batch {
	next, edit := *b, pmap.NewEdit()
	for _, filter := range filters {
		if next.own(filter) != nil {
			kept := b.base.index.get(filter)
			next.index.set(edit, filter, kept)
			next.added -= 1 - kept.reserved()
		}
	}
	return &next
}

func (s *Snapshot) applyBatch(edit pmap.Edit, b *Batch, revision uint64) {
	b, _ = b.Onto(s, math.MaxInt)
	b.revision.Store(revision)
	s.index, s.depth = b.index, max(s.depth, b.depth)
	s.counts.Reservations += b.added
	s.changeAllTopics(edit)
}
