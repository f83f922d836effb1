package audit

import (
	"cmp"
	"context"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/controlplane/internal/sums"
	"github.com/telos-mqtt/telos/policies"
)

// Limits of a Summary.
const (
	mostBuckets = 1000
	// mostOldRows bounds those of an earlier release, which have no sums and are slow to read.
	mostOldRows = 500_000
)

// SummaryQuery asks for a Summary.
type SummaryQuery struct {
	Selection
	Buckets uint64 `json:"-" query:"buckets" doc:"Steps of the period: 60 unless given, and up to 1000."`
	Depth   uint64 `json:"-" query:"depth" doc:"The levels of a topic that flows tell apart: 1 unless given."`
}

// busierFirst orders totals by their number of messages, from the most to the fewest.
func busierFirst(a, b Totals) int {
	return cmp.Compare(b.Delivered+b.Denied, a.Delivered+a.Denied)
}

// Summarize returns the Summary that q asks for, of the last five minutes unless it gives a period.
func (t *Trail) Summarize(ctx context.Context, q SummaryQuery) (Summary, error) {
	query, err := t.Query(q.Selection)
	if err != nil {
		return Summary{}, err
	}
	if q.Buckets > mostBuckets {
		return Summary{}, invalid("buckets", "buckets is at most %d", mostBuckets)
	}
	t.catchUp(ctx, query.Skipped)
	s := newSummarizer(query.Since, query.Until, int(cmp.Or(q.Buckets, 60)), sums.Grain(min(cmp.Or(q.Depth, 1), 1<<16)))
	query.Since, query.Until, query.NewestFirst = s.Since, s.Until, true
	query.Kinds = []policies.DecisionKind{policies.DecidedDelivery}
	err = t.Decisions.ScanParts(ctx, query, func(p *store.Part) bool { return s.addSums(p, &query) }, s.addRows)
	if err == nil {
		rows := 0
		err = t.Decisions.ScanRows(ctx, query, func(table *logged.Table) bool {
			rows += len(table.Rows)
			s.Truncated = rows > mostOldRows
			return !s.Truncated && s.addRows(table)
		})
	}
	return s.finish(), t.unavailable(err)
}
