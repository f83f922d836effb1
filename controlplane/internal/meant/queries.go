package meant

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/policies"
)

// queryTime bounds the search of the log for the warnings on one query.
const queryTime = 3 * time.Second

// Query returns what the reader of q's rows should know: that they leave out topics or purposes that were probably
// meant.
func Query(ctx context.Context, state *policies.Snapshot, log Log, q logged.Query) []string {
	ctx, cancel := context.WithTimeout(ctx, queryTime)
	defer cancel()
	p := &logProbe{log: log, since: q.Since, until: q.Until}
	warnings := p.purposeWarnings(ctx, state, q)
	for _, f := range q.Topics {
		if ctx.Err() != nil {
			break
		}
		warning, meant := p.filterWarning(ctx, known{Snapshot: state}, f)
		askedToo := meant != "" && slices.ContainsFunc(q.Topics, func(other policies.Filter) bool {
			return other.Covers(meant)
		})
		if warning != "" && !askedToo {
			warnings = append(warnings, warning)
		}
	}
	if cmp.Or(p.err, ctx.Err()) != nil {
		warnings = append(warnings, "the log could not be searched in time for topics and purposes that this "+
			"narrowly misses; a filter covers the topics beneath it only if it ends in /#, and purpose only exactly "+
			"that purpose")
	}
	return append([]string{}, warnings...)
}

func (p *logProbe) purposeWarnings(ctx context.Context, state *policies.Snapshot, q logged.Query) []string {
	if q.Purpose != "" && len(q.Under) == 0 {
		wider := q
		wider.Purpose, wider.Under, wider.Except = "", Branches(state.Policy().Hierarchy, q.Purpose), q.Purpose
		if rows := p.latest(ctx, wider, 1); len(rows) > 0 {
			purposes := rows[0].Purposes()
			i := slices.IndexFunc(purposes, func(other policies.Purpose) bool {
				return state.Policy().Hierarchy.Under(other, q.Purpose)
			})
			return []string{fmt.Sprintf("this asks for exactly %q, and leaves out decisions for purposes under it, "+
				"such as %q; purpose_under (--purpose-under) includes them", q.Purpose, purposes[max(i, 0)])}
		}
	}
	asked := q.Purpose
	if len(q.Under) > 0 {
		asked = q.Under[0]
	}
	undeclared := state.Undeclared(asked)
	if len(undeclared) > 0 &&
		len(p.latest(ctx, logged.Query{Under: []policies.Purpose{asked}, Since: q.Since, Until: q.Until}, 1)) == 0 {
		return undeclared
	}
	return nil
}

func (p *logProbe) filterWarning(
	ctx context.Context, reserved known, f policies.Filter,
) (warning string, meant policies.Filter) {
	if f == "#" {
		return "", ""
	}
	if !isOpen(f) {
		if topic := p.topic(ctx, beneath(f)); topic != "" {
			return stopsShort(f, "the logged topic", topic), widen(f)
		}
	}
	if p.topic(ctx, f) != "" {
		return "", ""
	}
	if deeper := reserved.longerThan(f); len(deeper) > 0 {
		return stopsShort(f, "the reservation on", deeper[0]), widen(f)
	}
	if p.loggedAtOtherTimes(ctx, f) || p.err != nil {
		return "", ""
	}
	covered, nothing := reserved.touches(f), fmt.Sprintf("no delivery or denial is logged on %.120q", f)
	if !covered {
		nothing += ", and no reservation matches it"
	}
	meant = reserved.respell(f, !covered)
	// A filter that has a reservation of its own is spelt right, and merely idle.
	if meant == "" && !reserved.has(f) {
		meant = among(p.near(ctx, f), nil).respell(f, true)
	}
	switch {
	case meant != "":
		return nothing + didYouMean(meant), meant
	case !covered:
		return nothing, ""
	case !isOpen(f) && !reserved.has(f):
		return fmt.Sprintf("%s; for the topics beneath it too, write %.120q", nothing, widen(f)), widen(f)
	}
	return "", ""
}

// Erasure is Query for an erasure, which also concerns stored messages that nobody has received, and so no log knows.
func Erasure(ctx context.Context, state *policies.Snapshot, log Log, f policies.Filter) []string {
	warnings := Query(ctx, state, log, logged.Query{Topics: []policies.Filter{f}})
	if deeper := (known{Snapshot: state}).longerThan(f); len(warnings) == 0 && len(deeper) > 0 {
		return []string{stopsShort(f, "the reservation on", deeper[0])}
	}
	return warnings
}

func stopsShort(f policies.Filter, what string, deeper policies.Filter) string {
	return fmt.Sprintf("the filter %.120q leaves out the topics beneath it, and so stops short of %s %.120q%s",
		f, what, deeper, didYouMean(widen(f)))
}

func didYouMean(f policies.Filter) string { return fmt.Sprintf("; did you mean %.120q?", f) }
