package audit

import (
	"cmp"
	"maps"
	"slices"
	"sort"
	"strings"

	"github.com/telos-mqtt/telos/policies"
)

// filterIndex finds the filters that were ever used. It shares nothing with the tree that the broker decides by.
type filterIndex struct {
	byFilter map[policies.Filter]*filterHistory
	shapes   []string // a byte for each level: the wildcard, or "=" for a name
	sorted   []*filterHistory
	scratch  []byte
}

// seal is called once byFilter is complete.
func (x *filterIndex) seal() {
	shapes := map[string]bool{}
	for filter := range x.byFilter {
		x.scratch = x.scratch[:0]
		for level := range strings.SplitSeq(string(filter), "/") {
			if level != "+" && level != "#" {
				level = "="
			}
			x.scratch = append(x.scratch, level...)
		}
		shapes[string(x.scratch)] = true
	}
	x.shapes = slices.Sorted(maps.Keys(shapes))
}

// matching visits at least the filters that match topic, and the Rego sorts out the rest. Of each shape only one can.
func (x *filterIndex) matching(topic string, visit func(*filterHistory)) {
	levels := strings.Split(topic, "/")
	for _, shape := range x.shapes {
		named, open := strings.CutSuffix(shape, "#")
		if len(named) > len(levels) || !open && len(named) < len(levels) {
			continue
		}
		x.scratch = x.scratch[:0]
		for i, mark := range []byte(shape) {
			if mark == '=' {
				x.scratch = append(append(x.scratch, levels[i]...), '/')
			} else {
				x.scratch = append(x.scratch, mark, '/')
			}
		}
		if f := x.byFilter[policies.Filter(x.scratch[:len(x.scratch)-1])]; f != nil {
			visit(f)
		}
	}
}

// overlapping visits at least the filters that share a topic with filter. Only a pause asks, so it sorts on first use.
func (x *filterIndex) overlapping(filter policies.Filter, visit func(*filterHistory)) {
	if x.sorted == nil {
		x.sorted = slices.SortedFunc(maps.Values(x.byFilter),
			func(a, b *filterHistory) int { return cmp.Compare(a.filter, b.filter) })
	}
	descend(x.sorted, 0, string(filter), visit)
}

// descend searches sorted filters that have their first so many bytes in common, for those whose rest may meet scope.
func descend(filters []*filterHistory, common int, scope string, visit func(*filterHistory)) {
	level, below, goesOn := strings.Cut(scope, "/")
	if level == "+" || level == "#" {
		for _, f := range filters {
			visit(f)
		}
		return
	}
	for _, name := range [...]string{"#", "+", level} {
		named := beginningWith(filters, common, name)
		if len(named) == 0 {
			continue
		}
		end := common + len(name)
		if len(named[0].filter) == end && (name == "#" || !goesOn || below == "#") {
			visit(named[0])
		}
		deeper := beginningWith(named, end, "/")
		if goesOn {
			descend(deeper, end+1, below, visit)
		} else if parent := beginningWith(deeper, end+1, "#"); len(parent) > 0 {
			visit(parent[0]) // "a/#" matches "a"
		}
	}
}

func beginningWith(filters []*filterHistory, common int, prefix string) []*filterHistory {
	rest := func(i int) string { return string(filters[i].filter[common:]) }
	filters = filters[sort.Search(len(filters), func(i int) bool { return rest(i) >= prefix }):]
	return filters[:sort.Search(len(filters), func(i int) bool { return !strings.HasPrefix(rest(i), prefix) })]
}
