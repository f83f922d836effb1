package sums

import (
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/policies"
)

const (
	// finestGrain is the most topic levels that the console draws.
	finestGrain = 4
	mostFlows   = 1024
	mostTicks   = 2000
	minute      = 60
	microsecond = 1_000_000 // in a second
)

// Builder makes the Sums of one part of the log.
type Builder struct {
	Sums
	rows     int
	hopeless bool // the rows are spread over too much time or too many purposes
	flows    map[flowKey]*Flow
	recent   []recentFlow // by shape
}

type flowKey struct {
	Route
	allowed bool
}

// recentFlow is where the last row of a shape went. Rows come in the order of their topics, so the next mostly follows.
type recentFlow struct {
	flow *Flow
	stem string
	cut  bool
}

// NewBuilder returns one for rows that lie in a span of Unix microseconds.
func NewBuilder(earliest, latest int64) *Builder {
	b := &Builder{Sums: Sums{Grain: finestGrain, Tick: 1}, flows: map[flowKey]*Flow{}}
	seconds := latest/microsecond - earliest/microsecond
	if seconds > mostTicks {
		b.Tick = minute
	}
	b.Start, b.hopeless = earliest/microsecond/b.Tick*b.Tick, earliest < 0 || seconds/b.Tick > mostTicks
	return b
}

// Add counts the deliveries and denials in t, each row at its first moment. All tables must number shapes alike.
func (b *Builder) Add(t *logged.Table) {
	b.rows += len(t.Rows)
	b.recent = append(b.recent, make([]recentFlow, len(t.Shapes)-len(b.recent))...)
	for i := 0; i < len(t.Rows) && !b.hopeless; i++ {
		r := &t.Rows[i]
		topic, last := t.Topic(r), &b.recent[r.Shape]
		if last.cut {
			topic = topic[:min(len(topic), len(last.stem))]
		}
		if last.flow == nil || string(topic) != last.stem {
			shape := &t.Shapes[r.Shape]
			if shape.Kind != policies.DecidedDelivery {
				continue
			}
			route := Route{string(t.Topic(r)), shape.Purpose, shape.Client, shape.Principal}
			last.flow = b.flow(flowKey{route.At(b.Grain), shape.Allowed})
			last.stem, last.cut = Stem(route.Topic, b.Grain)
		}
		last.flow.add(int((r.First/microsecond-b.Start)/b.Tick), r.Count)
		for len(b.Flows) > mostFlows && !b.hopeless {
			b.hopeless = b.Grain == AllTopics
			b.regroup(b.Grain-1, b.Tick)
		}
	}
}

func (b *Builder) flow(key flowKey) *Flow {
	f := b.flows[key]
	if f == nil {
		f = &Flow{Route: key.Route, Allowed: key.allowed}
		b.flows[key], b.Flows = f, append(b.Flows, f)
	}
	return f
}

// regroup moves to a grain and a tick that are no finer than the present ones.
func (b *Builder) regroup(grain Grain, tick int64) {
	was := b.Sums
	b.Sums, b.flows = Sums{Grain: grain, Start: was.Start / tick * tick, Tick: tick}, map[flowKey]*Flow{}
	clear(b.recent)
	for _, old := range was.Flows {
		f := b.flow(flowKey{old.At(grain), old.Allowed})
		for i, count := range old.Counts {
			f.add(int((was.Start+int64(i)*was.Tick-b.Start)/tick), count)
		}
	}
}

// Finish returns the Sums for Decode, or nothing if reading the rows would be about as quick.
func (b *Builder) Finish() []byte {
	const rowsForACount, rowsForAFlow = 8, 16
	worthwhile := func() bool {
		cost := 0
		for _, f := range b.Flows {
			cost += rowsForAFlow + rowsForACount*len(f.Counts)
		}
		return cost <= b.rows
	}
	if !b.hopeless && !worthwhile() {
		b.regroup(b.Grain, minute)
	}
	if b.hopeless || !worthwhile() {
		return []byte{}
	}
	return b.encode()
}
