package chart

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
)

// Colours is how many purposes get a colour of their own, counted from 1. The others share colour 0.
const Colours = 8

const (
	plotTop    = 8.0
	plotHeight = 190.0
)

// Key is a line of the legend.
type Key struct {
	restapi.PurposeSeries
	Colour int
	Rest   bool // it stands for all the purposes without a colour
}

// Legend returns the busiest purposes by name, so that they keep their colours as their ranks change.
func Legend(busiestFirst []*restapi.PurposeSeries) []Key {
	var keys []Key
	for _, s := range busiestFirst[:min(len(busiestFirst), Colours)] {
		keys = append(keys, Key{PurposeSeries: *s})
	}
	slices.SortFunc(keys, func(a, b Key) int { return cmp.Compare(sortName(a.Purpose), sortName(b.Purpose)) })
	for i := range keys {
		keys[i].Colour = i + 1
	}
	if len(busiestFirst) <= Colours {
		return keys
	}
	rest := Key{Rest: true}
	for _, s := range busiestFirst[Colours:] {
		rest.Delivered, rest.Denied = rest.Delivered+s.Delivered, rest.Denied+s.Denied
		rest.DeliveredSeries, rest.DeniedSeries = add(rest.DeliveredSeries, s.DeliveredSeries), add(rest.DeniedSeries,
			s.DeniedSeries)
	}
	return append(keys, rest)
}

// sortName puts the empty name, which stands for no purpose, last.
func sortName[S ~string](name S) S { return cmp.Or(name, "\xff") }

func add(sums, more []uint64) []uint64 {
	for i, n := range more {
		if i == len(sums) {
			sums = append(sums, 0)
		}
		sums[i] += n
	}
	return sums
}

// Timeline stacks deliveries above an axis and denials below it, on one scale.
type Timeline struct {
	Axis  float64
	Bars  []Bar
	Rules []Rule
	Ticks []Tick
}

// Bar is one purpose's deliveries or denials in one step.
type Bar struct {
	X, Y, Width, Height float64
	Colour              int
	Denied              bool
}

// Rule is a line across the chart at a count.
type Rule struct {
	Y     float64
	Count uint64
}

// Tick names a time.
type Tick struct {
	X    float64
	Time time.Time
}

// NewTimeline lays out the series of keys, whose steps begin at times.
func NewTimeline(times []time.Time, keys []Key) Timeline {
	up, down := make([]uint64, len(times)), make([]uint64, len(times))
	for _, key := range keys {
		up, down = add(up, key.DeliveredSeries), add(down, key.DeniedSeries)
	}
	high, low := slices.Max(append(up, 1)), slices.Max(append(down, 1))
	step := roundUp((high + low + 4) / 5)
	above, below := (high+step-1)/step, (low+step-1)/step
	scale := plotHeight / float64((above+below)*step)
	t := Timeline{Axis: plotTop + float64(above*step)*scale}
	for i := range above + below + 1 {
		t.Rules = append(t.Rules, Rule{plotTop + float64(i*step)*scale, (max(i, above) - min(i, above)) * step})
	}
	width := 100 / float64(len(times))
	for i, at := range times {
		x, top, bottom := float64(i)*width, t.Axis, t.Axis
		if every := max(len(times)/5, 1); i%every == every/2 {
			t.Ticks = append(t.Ticks, Tick{x, at})
		}
		for _, key := range keys {
			if h := scale * countAt(key.DeliveredSeries, i); h > 0 {
				top -= h
				t.Bars = append(t.Bars, Bar{x + width*0.12, top, width * 0.76, h, key.Colour, false})
			}
			if h := scale * countAt(key.DeniedSeries, i); h > 0 {
				t.Bars = append(t.Bars, Bar{x + width*0.12, bottom, width * 0.76, h, key.Colour, true})
				bottom += h
			}
		}
	}
	return t
}

func countAt(series []uint64, i int) float64 {
	if i >= len(series) {
		return 0
	}
	return float64(series[i])
}

// roundUp returns the least of 1, 2, 5, 10, 20 and so on that is at least n.
func roundUp(n uint64) uint64 {
	for power := uint64(1); power < math.MaxUint64/50; power *= 10 {
		for _, lead := range []uint64{1, 2, 5} {
			if lead*power >= n {
				return lead * power
			}
		}
	}
	return n
}
