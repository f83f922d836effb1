package topictree

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/policies"
)

func randomPath(random *rand.Rand, levels ...string) string {
	for {
		parts := make([]string, 1+random.IntN(3))
		for i := range parts {
			parts[i] = levels[random.IntN(len(levels))]
		}
		if filter, err := policies.ParseFilter(strings.Join(parts, "/")); err == nil {
			return string(filter)
		}
	}
}

func TestTreeAgreesWithTryingEachFilter(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	names, patterns := []string{"a", "b", "", "$s"}, []string{"a", "b", "", "$s", "+", "#"}
	var tree Tree[string]
	held := map[string]bool{}
	compare := func(what string, walk func(func(*string)), wanted func(policies.Filter) bool) {
		var got []string
		walk(func(filter *string) { got = append(got, *filter) })
		slices.Sort(got)
		want := slices.DeleteFunc(slices.Sorted(maps.Keys(held)), func(f string) bool {
			return !wanted(policies.Filter(f))
		})
		if !slices.Equal(got, want) {
			t.Fatalf("%s finds %q, want %q", what, got, want)
		}
	}
	for range 3000 {
		if filter := randomPath(random, patterns...); random.IntN(2) == 0 {
			tree.Set(filter, &filter)
			held[filter] = true
		} else {
			tree.Set(filter, nil)
			delete(held, filter)
		}
		topic, other := randomPath(random, names...), randomPath(random, patterns...)
		compare("All", tree.All, func(policies.Filter) bool { return true })
		compare("Match "+topic, func(visit func(*string)) { tree.Match(topic, visit) }, func(f policies.Filter) bool {
			return f.Matches(topic)
		})
		compare("Overlap "+other, func(visit func(
			*string,
		)) {
			tree.Overlap(other, visit)
		}, func(f policies.Filter) bool {
			// Overlap also counts the empty topic, which no one can publish on.
			_, shared := f.Intersect(policies.Filter(other))
			return shared || f.Matches("") && policies.Filter(other).Matches("")
		})
	}
	for filter := range held {
		tree.Set(filter, nil)
	}
	if root := tree.root; !root.named.empty() || root.plus != nil || root.hash != nil {
		t.Errorf("an emptied tree keeps nodes: %+v", root)
	}
}
