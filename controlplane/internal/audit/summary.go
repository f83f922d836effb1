package audit

import (
	"cmp"
	"context"
	"time"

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

// Totals counts messages.
type Totals struct {
	Delivered uint64 `json:"delivered"`
	Denied    uint64 `json:"denied"`
}

// Add counts n messages.
func (t *Totals) Add(allowed bool, n uint64) {
	if allowed {
		t.Delivered += n
	} else {
		t.Denied += n
	}
}

func (t Totals) busier(other Totals) int {
	return cmp.Compare(other.Delivered+other.Denied, t.Delivered+t.Denied)
}

// Summary is the deliveries of a period, for a chart. A row that spans several
// steps is spread evenly over them, so its figures are not evidence.
type Summary struct {
	Since       time.Time   `json:"since"`
	Until       time.Time   `json:"until"`
	StepSeconds float64     `json:"step_seconds"`
	Times       []time.Time `json:"times" doc:"The start of each step."`
	Totals
	Truncated bool             `json:"truncated" doc:"Only for a period with over 500,000 rows from before segments: the oldest are left out."`
	Depth     int              `json:"depth" doc:"The topic levels that flows tell apart: fewer than asked for if that makes too many."`
	Purposes  []*PurposeSeries `json:"purposes"`
	Flows     []*Flow          `json:"flows"`
	Warnings  []string         `json:"warnings,omitempty" doc:"Rows that cannot be read, and what the query narrowly misses."`
}

// PurposeSeries is one purpose's part of a Summary.
type PurposeSeries struct {
	Purpose policies.Purpose `json:"purpose"`
	Totals
	DeliveredSeries []uint64 `json:"delivered_series"`
	DeniedSeries    []uint64 `json:"denied_series"`
}

// Flow is the traffic on a route.
type Flow struct {
	sums.Route
	Totals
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
