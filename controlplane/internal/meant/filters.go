package meant

import (
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/policies"
)

// mostTried bounds the reservations, and the respellings, that are looked at for one filter.
const mostTried = 64

// namelessLevels are what people write at the end of a filter for "and so on".
var namelessLevels = []string{"", "+", "*", "**", "HASH", "PLUS"}

func isOpen(f policies.Filter) bool { return strings.HasSuffix(string(f), "#") }

// widen returns the filter for all that f begins: a/# for a, a/, a/+, a/* and a/#.
func widen(f policies.Filter) policies.Filter {
	if isOpen(f) {
		return f
	}
	levels := strings.Split(string(f), "/")
	for len(levels) > 0 && slices.Contains(namelessLevels, levels[len(levels)-1]) {
		levels = levels[:len(levels)-1]
	}
	return policies.Filter(strings.Join(append(levels, "#"), "/"))
}

// beneath returns the filter for the topics that go on where those of f, which is not open, end.
func beneath(f policies.Filter) policies.Filter { return f + "/+/#" }

// trimFilter returns f without empty levels, and without blanks around a level.
func trimFilter(f policies.Filter) policies.Filter {
	levels := make([]string, 0, 8)
	for level := range strings.SplitSeq(string(f), "/") {
		level = strings.TrimSpace(level)
		if level != "" {
			levels = append(levels, level)
		}
	}
	return policies.Filter(strings.Join(levels, "/"))
}

func lowerCase(f policies.Filter) policies.Filter { return policies.Filter(strings.ToLower(string(f))) }

func depth(f policies.Filter) int { return strings.Count(string(f), "/") + 1 }

// known is a set of filters to compare a typed one with.
type known struct {
	*policies.Snapshot
	// visible, if set, keeps other people's filters out of a warning.
	visible func(policies.Filter) bool
}

// among returns a set of topics or filters, each held as a reservation so that it is searched in the same way.
func among(filters []policies.Filter, visible func(policies.Filter) bool) known {
	changes := make([]policies.Change, len(filters))
	for i, f := range filters {
		changes[i] = policies.Change{Kind: policies.Reserve, Filter: f}
	}
	return known{policies.NewSnapshot(policies.Options{NoCache: true}).Apply(1, changes...), visible}
}

func (k known) shows(f policies.Filter) bool { return k.visible == nil || k.visible(f) }

// overlapping returns some of the reservations that share a topic with f, sorted.
func (k known) overlapping(f policies.Filter) (found []policies.Reservation) {
	for r := range k.Overlapping(f) {
		found = append(found, r)
		if len(found) == mostTried {
			break
		}
	}
	slices.SortFunc(found, func(a, b policies.Reservation) int {
		return strings.Compare(string(a.Filter), string(b.Filter))
	})
	return found
}

func (k known) touches(f policies.Filter) bool {
	for range k.Overlapping(f) {
		return true
	}
	return false
}

func (k known) has(f policies.Filter) bool {
	_, reserved := k.Reservation(f)
	return reserved
}

// longerThan returns the filters that spell out that there are topics beneath f. For home/7, home/7/# and home/+/kwh
// do, and home/# does not.
func (k known) longerThan(f policies.Filter) (deeper []policies.Filter) {
	if isOpen(f) {
		return nil
	}
	for _, r := range k.overlapping(beneath(f)) {
		if (depth(r.Filter) > depth(f) || r.Filter == widen(f)) && (k.shows(r.Filter) || k.shows(widen(f))) {
			deeper = append(deeper, r.Filter)
		}
	}
	return deeper
}

// sameAs returns another filter that exists and that f is probably a slip for, or "".
func (k known) sameAs(f policies.Filter, guess bool, exists func(policies.Filter) bool) policies.Filter {
	for _, spelling := range slices.Insert(k.Respellings(f, guess), 0, f) {
		for _, other := range []policies.Filter{spelling, widen(spelling),
			policies.Filter(strings.TrimSuffix(string(spelling), "/#"))} {
			if other != f && exists(other) && k.shows(other) {
				return other
			}
		}
	}
	return ""
}

// respell returns the filter that f is probably a slip for, or "". It has to reach a filter that f does not.
func (k known) respell(f policies.Filter, guess bool) policies.Filter {
	reaches := func(other policies.Filter) bool {
		return slices.ContainsFunc(k.overlapping(other), func(r policies.Reservation) bool {
			_, already := f.Intersect(r.Filter)
			return !already
		})
	}
	others := k.Respellings(f, guess)
	if strings.HasSuffix(string(f), "/") {
		others = slices.Insert(others, 0, widen(f))
	}
	for _, other := range others[:min(len(others), mostTried)] {
		if len(k.longerThan(other)) > 0 {
			other = widen(other)
		}
		if k.shows(other) && reaches(other) {
			return other
		}
	}
	return ""
}
