package proof

import (
	"math"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/segment"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

// Part is a batch or a segment to verify.
type Part struct {
	Name   string
	Marks  segment.Marks
	Search func(*logged.Matcher, func(*logged.Table) bool) error
	// Listed is what the catalogue says of it, if there is one.
	Listed *store.Part
}

// Part takes the rows of p in (after, before). If it fails with logged.ErrDamaged, Unreadable must follow.
func (v *Verifier) Part(p Part, after, before uint64, more func() bool) error {
	w, start := &v.decisions, p.Marks.Before()
	whole := after <= start.Seq && p.Marks.End().Seq < before
	switch {
	case start.Seq < after: // its first batches were read before they were sealed
	case start.Seq > w.at.Seq:
		w.missing(w.at.Seq+1, start.Seq)
		w.skipTo(start)
	case start != w.at:
		w.fail(start.Seq+1, "%s does not follow row %d: one of them was edited, moved or replaced", p.Name, w.at.Seq)
		w.skipTo(start)
	}
	w.compare()
	check := partCheck{Verifier: v, Part: p, chain: logged.NewChain(w.at), from: w.at.Seq + 1}
	check.found = store.Part{Earliest: math.MaxInt64, Latest: math.MinInt64}
	check.aim()
	q := logged.Query{After: w.at.Seq, Before: before}
	err := p.Search(q.Matcher(), func(t *logged.Table) bool {
		check.rows(t)
		return more()
	})
	if w.at = check.chain.Link(); err != nil || !more() {
		return err
	}
	v.Gaps += uint64(check.found.Gaps)
	if l := p.Listed; l != nil && (check.hidden || check.found.Earliest < l.Earliest || check.found.Latest > l.Latest ||
		whole && check.found.Gaps > l.Gaps) {
		w.fail(start.Seq+1, "%s is hidden from searches: what they go by was edited", p.Name)
	}
	return nil
}

// Unreadable reports a part that ends at a link and whose rows cannot be read, and goes on after it.
func (v *Verifier) Unreadable(name string, first uint64, end logged.Link, cause error) {
	w := &v.decisions
	if first > w.at.Seq+1 {
		w.missing(w.at.Seq+1, first-1)
	}
	w.fail(first, "rows %d to %d cannot be read: %s is %v", first, end.Seq, name, cause)
	w.skipTo(end)
}

// partCheck hashes the rows of one part.
type partCheck struct {
	*Verifier
	Part   Part
	chain  *logged.Chain
	from   uint64 // the first row since the last mark
	stop   uint64 // the next row at which there is something to compare
	found  store.Part
	shapes int // that the facets have been checked for
	hidden bool
}

func (c *partCheck) aim() {
	_, mark := c.Part.Marks.Around(c.chain.Seq() + 1)
	if c.stop = mark.Seq; c.decisions.next() != nil {
		c.stop = min(c.stop, c.decisions.next().Seq)
	}
}

func (c *partCheck) rows(t *logged.Table) {
	for i := range t.Rows {
		if c.chain.Add(t, &t.Rows[i]); c.chain.Seq() == c.stop {
			c.arrive()
		}
	}
	for ; c.Part.Listed != nil && c.shapes < len(t.Shapes); c.shapes++ {
		c.hidden = c.hidden || !c.Part.Listed.Facets.Cover(&t.Shapes[c.shapes])
	}
	c.found.Describe(t)
	c.Decisions += uint64(len(t.Rows))
	c.Progress(c.Changes + c.Decisions)
}

func (c *partCheck) arrive() {
	w := &c.decisions
	w.at = c.chain.Link()
	if _, mark := c.Part.Marks.Around(w.at.Seq); mark.Seq == w.at.Seq {
		switch {
		case mark == w.at:
		case c.from == mark.Seq:
			w.fail(c.from, "row %d does not match its hash: it was edited, moved or cut, in %s", c.from, c.Part.Name)
		default:
			w.fail(c.from, "one of the rows %d to %d does not match its hash: it was edited, moved or cut, in %s",
				c.from, mark.Seq, c.Part.Name)
		}
		w.at, c.chain, c.from = mark, logged.NewChain(mark), mark.Seq+1
	}
	w.compare()
	c.aim()
}
