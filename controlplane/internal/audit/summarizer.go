package audit

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/controlplane/internal/sums"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/policies"
)

const (
	mostFlowsKept  = 50_000
	mostFlowsShown = 100
	// Past mostPurposes, further ones are counted together as otherPurposes, which no purpose can be called.
	mostPurposes  = 1000
	otherPurposes = policies.AnyPurpose
	// mostReread is how many rows a summary reads in order to tell flows apart that their sums do not.
	mostReread = 500_000
)

// summarizer adds up a Summary. Its counts stay exact within its bounds, because it merges flows and drops none.
type summarizer struct {
	Summary
	start, step int64 // in Unix microseconds
	grain       sums.Grain
	reread      uint64
	purposes    map[policies.Purpose]*PurposeSeries
	flows       map[sums.Route]*Flow
}

func newSummarizer(since, until time.Time, buckets int, grain sums.Grain) *summarizer {
	s := &summarizer{grain: grain, purposes: map[policies.Purpose]*PurposeSeries{}, flows: map[sums.Route]*Flow{}}
	s.Until = cmp.Or(until, time.Now().UTC())
	s.Since = cmp.Or(since, s.Until.Add(-5*time.Minute))
	// The period includes its last microsecond.
	step := max((s.Until.Sub(s.Since)/time.Duration(buckets)).Truncate(time.Microsecond)+time.Microsecond,
		time.Millisecond)
	if until.IsZero() {
		// Steps that stay in place keep a live chart from flickering, and whole ones can be read from the sums.
		step = step.Round(time.Millisecond)
		for _, unit := range []time.Duration{time.Second, time.Minute} {
			if step >= unit {
				step = (step + unit - 1).Truncate(unit)
			}
		}
		s.Until = s.Until.Truncate(step).Add(step)
		s.Since = s.Until.Add(-step * time.Duration(buckets))
	}
	s.StepSeconds, s.start, s.step = step.Seconds(), s.Since.UnixMicro(), step.Microseconds()
	for i := range buckets {
		s.Times = append(s.Times, s.Since.Add(time.Duration(i)*step))
	}
	return s
}

// addSums adds a part by its sums, if those answer q exactly.
func (s *summarizer) addSums(p *store.Part, q *logged.Query) bool {
	const microseconds = 1_000_000
	if len(q.Topics) > 0 || len(q.Under) > 0 || q.Node+q.Reason+string(q.Purpose) != "" {
		return false
	}
	totals := sums.Decode(p.Sums)
	if totals == nil || totals.Grain <= sums.AllClients && q.Client+q.Principal != "" {
		return false
	}
	tick, end := totals.Tick*microseconds, s.Until.UnixMicro()
	beginsWell := s.start <= p.Earliest || s.start%tick == 0
	endsWell := p.Latest <= end || end%tick == 0 || (end+1)%tick == 0
	if tick > s.step && p.Rows() < mostReread || !beginsWell || !endsWell {
		return false
	}
	if totals.Grain < s.grain && s.reread+p.Rows() <= mostReread {
		s.reread += p.Rows()
		return false
	}
	s.coarsen(min(s.grain, totals.Grain))
	for _, f := range totals.Flows {
		if q.KeepsShape(&logged.Shape{Kind: policies.DecidedDelivery, Client: f.Client, Principal: f.Principal,
			Verdict: policies.Verdict{Allowed: f.Allowed}}) {
			s.addFlow(f, totals.Start*microseconds, tick, p)
		}
	}
	return true
}

func (s *summarizer) addFlow(f *sums.Flow, start, tick int64, p *store.Part) {
	var into *tracks
	for i, count := range f.Counts {
		first := start + int64(i)*tick
		first, last := max(first, p.Earliest), min(first+tick-1, p.Latest)
		if count == 0 || last < s.start || first >= s.Until.UnixMicro() {
			continue
		}
		if into == nil {
			into = s.tracksOf(f.Route)
		}
		s.count(into, f.Allowed, first, last, count)
	}
}

func (s *summarizer) addRows(t *logged.Table) bool {
	// Rows mostly come by topic, so the next of a shape tends to be on the same route.
	recent := map[uint32]*tracks{}
	var (
		into  *tracks
		shape uint32
	)
	for i := range t.Rows {
		r := &t.Rows[i]
		if into == nil || r.Shape != shape {
			into, shape = recent[r.Shape], r.Shape
		}
		like, topic := &t.Shapes[shape], t.Topic(r)
		if into == nil || !into.takes(topic, s.grain) {
			into = s.tracksOf(sums.Route{
				Topic: string(topic), Purpose: like.Purpose, Client: like.Client, Principal: like.Principal,
			})
			recent[shape] = into
		}
		s.count(into, like.Allowed, r.First, r.Last, r.Count)
	}
	return true
}

// tracks are where the messages on one route are counted.
type tracks struct {
	series *PurposeSeries
	flow   *Flow
	grain  sums.Grain
	stem   string
	cut    bool
}

func (t *tracks) takes(topic []byte, grain sums.Grain) bool {
	if t.cut {
		topic = topic[:min(len(topic), len(t.stem))]
	}
	return grain == t.grain && string(topic) == t.stem
}

func (s *summarizer) tracksOf(route sums.Route) *tracks {
	if s.purposes[route.Purpose] == nil && len(s.purposes) >= mostPurposes {
		route.Purpose = otherPurposes
	}
	for len(s.flows) >= mostFlowsKept && s.grain > sums.AllTopics {
		s.coarsen(min(s.grain, deepest(s.flows)) - 1)
	}
	t := &tracks{series: s.purposes[route.Purpose], flow: s.flow(route), grain: s.grain}
	t.stem, t.cut = sums.Stem(route.Topic, s.grain)
	if t.series == nil {
		t.series = &PurposeSeries{
			Purpose: route.Purpose, DeliveredSeries: make([]uint64, len(s.Times)),
			DeniedSeries: make([]uint64, len(s.Times)),
		}
		s.purposes[route.Purpose] = t.series
	}
	return t
}

// deepest returns the grain past which a finer one tells no more of these flows apart.
func deepest(flows map[sums.Route]*Flow) (grain sums.Grain) {
	for route := range flows {
		grain = max(grain, sums.Grain(strings.Count(route.Topic, "/")+1))
	}
	return grain
}

func (s *summarizer) flow(route sums.Route) *Flow {
	route = route.At(s.grain)
	f := s.flows[route]
	if f == nil {
		f = &Flow{Route: restapi.Route(route)}
		s.flows[route] = f
	}
	return f
}

func (s *summarizer) coarsen(grain sums.Grain) {
	if grain == s.grain {
		return
	}
	finer := s.flows
	s.grain, s.flows = grain, map[sums.Route]*Flow{}
	for route, old := range finer {
		f := s.flow(route)
		f.Delivered, f.Denied = f.Delivered+old.Delivered, f.Denied+old.Denied
	}
}

// count spreads messages evenly over the steps that their span overlaps.
func (s *summarizer) count(into *tracks, allowed bool, first, last int64, count uint64) {
	steps := into.series.DeniedSeries
	if allowed {
		steps = into.series.DeliveredSeries
	}
	before := func(at int64) uint64 {
		switch {
		case at <= first:
			return 0
		case at >= last:
			return count
		}
		return uint64(float64(count) * float64(at-first) / float64(last-first))
	}
	var within uint64
	for i := max(first-s.start, 0) / s.step; i < int64(len(steps)) && s.start+i*s.step <= last; i++ {
		part := before(s.start+(i+1)*s.step) - before(s.start+i*s.step)
		steps[i], within = steps[i]+part, within+part
	}
	s.Add(allowed, within)
	into.series.Add(allowed, within)
	into.flow.Add(allowed, within)
}

func (s *summarizer) finish() Summary {
	s.Depth = int(max(s.grain, min(s.grain+1, 1)))
	s.Purposes = slices.AppendSeq([]*PurposeSeries{}, maps.Values(s.purposes))
	slices.SortFunc(s.Purposes, func(a, b *PurposeSeries) int {
		return cmp.Or(busierFirst(a.Totals, b.Totals), cmp.Compare(a.Purpose, b.Purpose))
	})
	s.Flows = slices.AppendSeq([]*Flow{}, maps.Values(s.flows))
	slices.SortFunc(s.Flows, func(a, b *Flow) int {
		return cmp.Or(busierFirst(a.Totals, b.Totals), cmp.Compare(a.Topic, b.Topic), cmp.Compare(a.Purpose, b.Purpose),
			cmp.Compare(a.Client, b.Client))
	})
	s.Flows = s.Flows[:min(len(s.Flows), mostFlowsShown)]
	return s.Summary
}
