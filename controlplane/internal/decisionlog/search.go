package decisionlog

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// Each calls visit for each row that q selects, in q's order, until it returns false. visit must copy the row to
// keep it. No connection is held while it runs.
func (l *Log) Each(ctx context.Context, q logged.Query, visit func(*logged.Decision) bool) error {
	more := true
	take := func(d *logged.Decision) bool {
		more = visit(d)
		return more
	}
	sources := []func() error{
		func() error { return l.Store.Rows(ctx, q, take) },
		func() error {
			return l.eachPart(ctx, q, false, func(p *store.Part, m *logged.Matcher) (bool, error) {
				err := l.open(ctx, p, func(o *Opened) error { return o.each(m, take) })
				return more, err
			})
		},
	}
	if q.NewestFirst {
		slices.Reverse(sources)
	}
	if err := sources[0](); err != nil || !more {
		return err
	}
	return sources[1]()
}

func (o *Opened) each(m *logged.Matcher, visit func(*logged.Decision) bool) error {
	// Hashing this many rows takes about as long as finding one.
	const quicklyHashed = 1 << 15
	if !m.Hashes || !m.Broad() && o.Rows() > quicklyHashed {
		var d logged.Decision
		return o.Search(m, func(t *logged.Table) bool {
			for i := range t.Rows {
				t.Decision(&t.Rows[i], &d)
				_, end := o.Marks.Around(d.Seq)
				d.Hash, d.SharesHash = end.Hash, end.Seq != d.Seq
				if !visit(&d) {
					return false
				}
			}
			return true
		})
	}
	some := false
	if err := o.Scan(m, func(*logged.Table) bool { some = true; return false }); err != nil || !some {
		return err
	}
	first, last := max(m.After, o.Before.Seq)+1, min(m.Before-1, o.End.Seq) // no end is the largest, less one
	if m.NewestFirst {
		return o.eachHashedBackward(m, first, last, visit)
	}
	return o.eachHashed(m, first, last, visit)
}

// eachHashed works out the hashes from the mark before first, and visits the selected rows from first to last.
func (o *Opened) eachHashed(m *logged.Matcher, first, last uint64, visit func(*logged.Decision) bool) error {
	var (
		start, _ = o.Marks.Around(first)
		chain    = logged.NewChain(start)
		all      = logged.Query{After: start.Seq, Before: last + 1}
		kept     []bool
		d        logged.Decision
	)
	if m.Wanted > 0 {
		all.Wanted = int(first-start.Seq) + m.Wanted
	}
	return o.Search(all.Matcher(), func(t *logged.Table) bool {
		kept = m.KeptShapes(kept, t.Shapes)
		for i := range t.Rows {
			r := &t.Rows[i]
			chain.Add(t, r)
			if r.Seq < first || !kept[r.Shape] || !m.Overlaps(r.First, r.Last) || !m.KeepsTopic(t.Topic(r)) {
				continue
			}
			t.Decision(r, &d)
			d.Hash = chain.Link().Hash
			if !visit(&d) {
				return false
			}
		}
		return true
	})
}

// eachHashedBackward goes forward through one stretch at a time, since that is how hashes are worked out.
func (o *Opened) eachHashedBackward(m *logged.Matcher, first, last uint64, visit func(*logged.Decision) bool) error {
	const longest = 1 << 16
	for size := uint64(min(cmp.Or(m.Wanted, longest), longest)); last >= first; size = min(16*size, longest) {
		from := last - min(size-1, last-first)
		var rows []logged.Decision
		err := o.eachHashed(m, from, last, func(d *logged.Decision) bool {
			rows = append(rows, *d)
			return true
		})
		if err != nil {
			return err
		}
		for i := range slices.Backward(rows) {
			if !visit(&rows[i]) {
				return nil
			}
		}
		last = from - 1
	}
	return nil
}

// Scan is the quick way to read many rows: it calls visit with those that q selects, some at a time, in no stated
// order and without hashes, until it returns false. Each table numbers its shapes in its own way.
func (l *Log) Scan(ctx context.Context, q logged.Query, visit func(*logged.Table) bool) error {
	more := true
	err := l.ScanRows(ctx, q, func(t *logged.Table) bool {
		more = visit(t)
		return more
	})
	if err != nil || !more {
		return err
	}
	return l.ScanParts(ctx, q, nil, visit)
}

// ScanRows is Scan for the table of earlier releases alone.
func (l *Log) ScanRows(ctx context.Context, q logged.Query, visit func(*logged.Table) bool) error {
	const atOnce = 1024
	var rows []*logged.Decision
	more := true
	err := l.Store.Rows(ctx, q, func(d *logged.Decision) bool {
		rows = append(rows, d)
		if len(rows) == atOnce {
			more, rows = visit(logged.TableOf(rows...)), rows[:0]
		}
		return more
	})
	if err == nil && len(rows) > 0 {
		visit(logged.TableOf(rows...))
	}
	return err
}

// ScanParts is Scan for the parts alone. If summed is given, it is first offered each part that has sums and that
// q's After and Before do not cut, and says whether the sums will do.
func (l *Log) ScanParts(
	ctx context.Context, q logged.Query, summed func(*store.Part) bool, visit func(*logged.Table) bool,
) error {
	return l.eachPart(ctx, q, summed != nil, func(p *store.Part, m *logged.Matcher) (more bool, err error) {
		if len(p.Sums) > 0 && p.Damage == "" && m.KeepsSeq(p.Before.Seq+1) && m.KeepsSeq(p.End.Seq) && summed(p) {
			return true, nil
		}
		more = true
		err = l.open(ctx, p, func(o *Opened) error {
			return o.Scan(m, func(t *logged.Table) bool {
				more = ctx.Err() == nil && visit(t)
				return more
			})
		})
		return more, cmp.Or(err, ctx.Err())
	})
}

// Walk opens each part that has a row in (after, before), oldest first, and gives read the seq after which its rows
// are new. It tells damaged of a part that cannot be read, and puts that on record.
func (l *Log) Walk(ctx context.Context, after, before uint64, read func(o *Opened, after uint64) error,
	damaged func(*store.Part, error),
) error {
	return l.eachPart(ctx, logged.Query{After: after, Before: before}, false,
		func(p *store.Part, m *logged.Matcher) (bool, error) {
			err := l.open(ctx, p, func(o *Opened) error { return read(o, m.After) })
			if errors.Is(err, logged.ErrDamaged) {
				damaged(p, err)
			}
			return true, err
		})
}

// Bounds returns the first and last row of the stretch that holds all of q's period and places, in whole parts. Both
// are 0 if there is none.
func (l *Log) Bounds(ctx context.Context, q logged.Query) (first, last uint64, err error) {
	q.Wanted = 1
	widen := func(from, to uint64) { first, last = min(cmp.Or(first, from), from), max(last, to) }
	for _, q.NewestFirst = range []bool{false, true} {
		parts, err := l.Store.Parts(ctx, store.PartQuery{
			After: q.After, Before: q.Before, Since: q.Since, Until: q.Until, NewestFirst: q.NewestFirst,
			Limit: 1, Bare: true,
		})
		if err != nil {
			return 0, 0, err
		}
		for _, p := range parts {
			widen(p.Before.Seq+1, p.End.Seq)
		}
		err = l.Store.Rows(ctx, q, func(d *logged.Decision) bool {
			widen(d.Seq, d.Seq)
			return false
		})
		if err != nil {
			return 0, 0, err
		}
	}
	return first, last, nil
}

// Pruned returns the last row that the latest pruning says it removed.
func (l *Log) Pruned(ctx context.Context) (through logged.Link, err error) {
	q := logged.Query{Kinds: []policies.DecisionKind{logged.KindPrune}, NewestFirst: true, Wanted: 1}
	err = l.Each(ctx, q, func(d *logged.Decision) bool {
		through = logged.PrunedThrough(d)
		return false
	})
	return through, err
}
