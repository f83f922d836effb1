package audit

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// Limits of a Summary.
const (
	mostBuckets        = 1000
	mostSummaryRows    = 500_000
	mostSummaryPurpose = 200
	mostFlowsKept      = 50_000
	mostFlowsShown     = 100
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
	Truncated bool             `json:"truncated" doc:"The period holds too much, and the oldest of it is left out."`
	Purposes  []*PurposeSeries `json:"purposes"`
	Flows     []*Flow          `json:"flows"`
	Warnings  []string         `json:"warnings,omitempty" doc:"Topics and purposes that the query narrowly misses."`
}

// PurposeSeries is one purpose's part of a Summary.
type PurposeSeries struct {
	Purpose policies.Purpose `json:"purpose"`
	Totals
	DeliveredSeries []uint64 `json:"delivered_series"`
	DeniedSeries    []uint64 `json:"denied_series"`
}

// Route leads from topics through a purpose to a recipient.
type Route struct {
	Topic     string           `json:"topic"`
	Purpose   policies.Purpose `json:"purpose"`
	Client    string           `json:"client"`
	Principal string           `json:"principal"`
}

// Flow is the traffic on a Route.
type Flow struct {
	Route
	Totals
}

type summarizer struct {
	Summary
	step     time.Duration
	depth    int
	rows     int
	purposes map[policies.Purpose]*PurposeSeries
	flows    map[Route]*Flow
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
	s := newSummarizer(query.Since, query.Until, int(cmp.Or(q.Buckets, 60)))
	s.depth = int(min(cmp.Or(q.Depth, 1), 1<<16))
	query.Since, query.Until, query.NewestFirst, query.Kinds = s.Since, s.Until, true, []policies.DecisionKind{policies.DecidedDelivery}
	err = t.Scan(ctx, query, s.add)
	s.Purposes = slices.AppendSeq([]*PurposeSeries{}, maps.Values(s.purposes))
	slices.SortFunc(s.Purposes, func(a, b *PurposeSeries) int { return cmp.Or(a.busier(b.Totals), cmp.Compare(a.Purpose, b.Purpose)) })
	s.Flows = slices.AppendSeq([]*Flow{}, maps.Values(s.flows))
	slices.SortFunc(s.Flows, func(a, b *Flow) int {
		return cmp.Or(a.busier(b.Totals), cmp.Compare(a.Topic, b.Topic), cmp.Compare(a.Purpose, b.Purpose), cmp.Compare(a.Client, b.Client))
	})
	s.Flows = s.Flows[:min(len(s.Flows), mostFlowsShown)]
	return s.Summary, err
}

func newSummarizer(since, until time.Time, buckets int) *summarizer {
	s := &summarizer{purposes: map[policies.Purpose]*PurposeSeries{}, flows: map[Route]*Flow{}}
	s.Until = cmp.Or(until, time.Now().UTC())
	s.Since = cmp.Or(since, s.Until.Add(-5*time.Minute))
	s.step = max(s.Until.Sub(s.Since)/time.Duration(buckets), time.Millisecond)
	if until.IsZero() {
		// Steps that stay in place keep a live chart from flickering.
		s.step = s.step.Round(time.Millisecond)
		s.Until = s.Until.Truncate(s.step).Add(s.step)
		s.Since = s.Until.Add(-s.step * time.Duration(buckets))
	}
	s.StepSeconds = s.step.Seconds()
	for i := range buckets {
		s.Times = append(s.Times, s.Since.Add(time.Duration(i)*s.step))
	}
	return s
}

func (s *summarizer) add(d *store.Decision) bool {
	route := Route{topLevels(d.Topic, s.depth), d.Purpose, d.Client, d.Principal}
	series, flow := s.purposes[d.Purpose], s.flows[route]
	if s.rows++; s.rows > mostSummaryRows || series == nil && len(s.purposes) == mostSummaryPurpose || flow == nil && len(s.flows) == mostFlowsKept {
		s.Truncated = true
		return false
	}
	if series == nil {
		series = &PurposeSeries{Purpose: d.Purpose, DeliveredSeries: make([]uint64, len(s.Times)), DeniedSeries: make([]uint64, len(s.Times))}
		s.purposes[d.Purpose] = series
	}
	if flow == nil {
		flow = &Flow{Route: route}
		s.flows[route] = flow
	}
	steps := series.DeniedSeries
	if d.Allowed {
		steps = series.DeliveredSeries
	}
	count := s.spread(d, steps)
	s.Add(d.Allowed, count)
	series.Add(d.Allowed, count)
	flow.Add(d.Allowed, count)
	return true
}

// spread adds d to the steps that it overlaps, and returns how much of it fell on them.
func (s *summarizer) spread(d *store.Decision, steps []uint64) (count uint64) {
	before := func(at time.Time) uint64 {
		switch {
		case !at.After(d.First):
			return 0
		case !at.Before(d.Last):
			return d.Count
		}
		return uint64(float64(d.Count) * float64(at.Sub(d.First)) / float64(d.Last.Sub(d.First)))
	}
	for i := int(max(d.First.Sub(s.Since)/s.step, 0)); i < len(steps) && !s.Times[i].After(d.Last); i++ {
		part := before(s.Times[i].Add(s.step)) - before(s.Times[i])
		steps[i], count = steps[i]+part, count+part
	}
	return count
}

// topLevels returns topic, or a filter for it if it has more than depth levels.
func topLevels(topic string, depth int) string {
	end := 0
	for range depth {
		next := strings.IndexByte(topic[end:], '/')
		if next < 0 {
			return topic
		}
		end += next + 1
	}
	return topic[:end] + "#"
}
