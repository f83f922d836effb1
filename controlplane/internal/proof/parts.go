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
	check := partCheck{Verifier: v, Part: p, chain: logged.NewChain(start), from: start.Seq + 1}
	switch {
	case start.Seq < after:
		// Its first batches were read before they were sealed. Searches go by this copy, so it must say the same.
		check.known = w.at
	case start.Seq > w.at.Seq:
		w.missing(w.at.Seq+1, start.Seq)
		w.skipTo(start)
	case start != w.at:
		w.fail(start.Seq+1, "%s does not follow row %d: one of them was edited, moved or replaced", p.Name, w.at.Seq)
		w.skipTo(start)
	}
	w.compare()
	check.found = store.Part{Earliest: math.MaxInt64, Latest: math.MinInt64}
	check.aim()
	q := logged.Query{After: start.Seq, Before: before}
	err := p.Search(q.Matcher(), func(t *logged.Table) bool {
		check.rows(t)
		return more()
	})
	if check.chain.Seq() > check.known.Seq {
		w.at = check.chain.Link()
	}
	if err != nil || !more() {
		return err
	}
	found, listed := &check.found, p.Listed
	v.earliest, v.latest = min(v.earliest, found.Earliest), max(v.latest, found.Latest)
	if listed != nil &&
		(check.hidden || found.Earliest < listed.Earliest || found.Latest > listed.Latest || found.Gaps > listed.Gaps) {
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
	known  logged.Link // the last row that was taken before, if the part holds that too
	from   uint64      // the first row since the last mark
	stop   uint64      // the next row at which there is something to compare
	found  store.Part
	shapes int // that the facets have been checked for
	hidden bool
}

func (c *partCheck) aim() {
	_, mark := c.Part.Marks.Around(c.chain.Seq() + 1)
	c.stop = mark.Seq
	if c.chain.Seq() < c.known.Seq {
		c.stop = c.known.Seq
	} else if next := c.decisions.next(); next != nil {
		c.stop = min(c.stop, next.Seq)
	}
}

func (c *partCheck) rows(t *logged.Table) {
	for i := range t.Rows {
		r := &t.Rows[i]
		c.chain.Add(t, r)
		if r.Seq > c.known.Seq {
			c.Decisions++
			if t.Shapes[r.Shape].Kind == logged.KindGap {
				c.Gaps++
			}
		}
		if c.chain.Seq() == c.stop {
			c.arrive()
		}
	}
	for ; c.Part.Listed != nil && c.shapes < len(t.Shapes); c.shapes++ {
		c.hidden = c.hidden || !c.Part.Listed.Facets.Cover(&t.Shapes[c.shapes])
	}
	c.found.Describe(t)
	c.Progress(c.Changes + c.Decisions)
}

func (c *partCheck) arrive() {
	w := &c.decisions
	w.at = c.chain.Link()
	if w.at.Seq == c.known.Seq && w.at != c.known {
		w.fail(c.from, "%s has the rows %d to %d a second time, and otherwise", c.Part.Name, c.from, w.at.Seq)
		w.at, c.chain, c.from = c.known, logged.NewChain(c.known), c.known.Seq+1
	}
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
