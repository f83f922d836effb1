package policies_test

import (
	"flag"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/telos-mqtt/telos/policies"
)

// TestMain fixes the seed. To explore: go test ./policies -rapid.seed=0 -rapid.checks=10000
func TestMain(m *testing.M) {
	for name, value := range map[string]string{"rapid.seed": "2021", "rapid.checks": "200",
		"rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	flag.Parse()
	if testing.Short() {
		// Under -short rapid runs a fifth of the checks, which would not reach every ruling.
		_ = flag.Set("rapid.checks", "1000") // the flag is known to exist by now
	}
	os.Exit(m.Run())
}

// model is the rules done the slow and obvious way. It shares no code with the package.
type model struct {
	reservations      map[policies.Filter]policies.Change
	withdrawals       map[policies.Filter][]policies.Purpose
	alsoUnder         map[policies.Purpose][]policies.Purpose
	strict, ancestors bool
}

func newModel(history changes) *model {
	m := &model{
		reservations: map[policies.Filter]policies.Change{}, withdrawals: map[policies.Filter][]policies.Purpose{},
	}
	for _, c := range history {
		switch c.Kind {
		case policies.Reserve:
			m.reservations[c.Filter] = c
		case policies.Unreserve:
			delete(m.reservations, c.Filter)
		case policies.Withdraw:
			m.withdrawals[c.Filter] = append(m.withdrawals[c.Filter], c.Purposes...)
		case policies.Lift:
			m.withdrawals[c.Filter] = slices.DeleteFunc(m.withdrawals[c.Filter], func(p policies.Purpose) bool {
				return len(c.Purposes) == 0 || slices.Contains(c.Purposes, p)
			})
			maps.DeleteFunc(m.withdrawals, func(_ policies.Filter, left []policies.Purpose) bool {
				return len(left) == 0
			})
		case policies.SetPolicy:
			m.alsoUnder = map[policies.Purpose][]policies.Purpose{}
			for _, d := range c.Policy.Hierarchy.Declarations() {
				m.alsoUnder[d.Name] = d.AlsoUnder
			}
		case policies.SetSetting:
			*map[string]*bool{"strict": &m.strict, "prohibit_ancestors": &m.ancestors}[c.Key] = c.Value == "true"
		case policies.Clear:
			clear(m.reservations)
			clear(m.withdrawals)
		}
	}
	return m
}

func (m *model) under(p, root policies.Purpose) bool {
	slash := strings.LastIndex(string(p), "/")
	return p == root || root == "*" || slash >= 0 && m.under(p[:slash], root) ||
		slices.ContainsFunc(m.alsoUnder[p], func(parent policies.Purpose) bool { return m.under(parent, root) })
}

func (m *model) decide(topic string, purpose policies.Purpose, at time.Time) policies.Verdict {
	var (
		reserved        bool
		allow, prohibit []policies.Purpose
	)
	for filter, r := range m.reservations {
		if matches(filter, topic) {
			reserved, prohibit = true, append(prohibit, r.Prohibit...)
			if r.ExpiresAt.IsZero() || at.Before(r.ExpiresAt) {
				allow = append(allow, r.Allow...)
			}
		}
	}
	for filter, withdrawn := range m.withdrawals {
		if matches(filter, topic) {
			reserved, prohibit = true, append(prohibit, withdrawn...)
		}
	}
	switch {
	case !reserved:
		return policies.Verdict{Allowed: !m.strict, Reason: "unreserved"}
	case purpose == "":
		return policies.Verdict{Reason: "no_purpose"}
	case slices.ContainsFunc(prohibit, func(p policies.Purpose) bool {
		return m.under(purpose, p) || m.ancestors && m.under(p, purpose)
	}):
		return policies.Verdict{Reason: "prohibited"}
	case slices.ContainsFunc(allow, func(p policies.Purpose) bool { return m.under(purpose, p) }):
		return policies.Verdict{Allowed: true, Reason: "allowed"}
	}
	return policies.Verdict{Reason: "not_allowed"}
}

func matches(filter policies.Filter, topic string) bool {
	want, have := strings.Split(string(filter), "/"), strings.Split(topic, "/")
	if strings.HasPrefix(topic, "$") && (want[0] == "#" || want[0] == "+") {
		return false
	}
	for i, level := range want {
		if level == "#" {
			return true
		}
		if i == len(have) || level != "+" && level != have[i] {
			return false
		}
	}
	return len(want) == len(have)
}

// paths returns every non-empty path of up to depth levels.
func paths(depth int, levels ...string) []string {
	all, last := slices.Clone(levels), levels
	for range depth - 1 {
		var next []string
		for _, prefix := range last {
			for _, level := range levels {
				next = append(next, prefix+"/"+level)
			}
		}
		all, last = append(all, next...), next
	}
	return slices.DeleteFunc(all, func(path string) bool { return path == "" })
}

// Topics have one name and one level more than any filter, so they stand for all topics there can be.
var (
	allTopics  = paths(4, "a", "", "$s", "other")
	allFilters = func() (filters []policies.Filter) {
		for _, path := range paths(3, "+", "#", "a", "", "$s") {
			if !strings.Contains(path, "#/") {
				filters = append(filters, policies.Filter(path))
			}
		}
		return filters
	}()
	somePurposes = purposes("p,q,p/x,p/x/y,q/x,r,r/x,px")

	genFilter = rapid.SampledFrom(allFilters)
	genTopic  = rapid.SampledFrom(allTopics)
	genClaim  = rapid.SampledFrom(append(slices.Clone(somePurposes), "", "p/x/undeclared"))
	genListed = rapid.SampledFrom(append(slices.Clone(somePurposes), "*", "p/x/undeclared"))
	genTime   = rapid.Map(rapid.IntRange(0, 3), func(hours int) time.Time {
		return now.Add(time.Duration(hours) * time.Hour)
	})
)

func genList(least, most int) *rapid.Generator[[]policies.Purpose] {
	return rapid.SliceOfNDistinct(genListed, least, most, rapid.ID)
}

// genHierarchy adds further parents one at a time, leaving out those that would close a cycle.
var genHierarchy = rapid.Custom(func(t *rapid.T) *policies.Hierarchy {
	m := &model{alsoUnder: map[policies.Purpose][]policies.Purpose{}}
	build := func() (*policies.Hierarchy, error) {
		var all []policies.Declaration
		for _, p := range somePurposes {
			all = append(all, policies.Declaration{Name: p, AlsoUnder: m.alsoUnder[p]})
		}
		return policies.NewHierarchy(all)
	}
	for range rapid.IntRange(0, 6).Draw(t, "edges") {
		child, parent := rapid.SampledFrom(somePurposes).Draw(t, "child"), rapid.SampledFrom(somePurposes).
			Draw(t, "parent")
		cyclic, before := m.under(parent, child), m.alsoUnder[child]
		m.alsoUnder[child] = append(slices.Clone(before), parent)
		if _, err := build(); (err != nil) != cyclic {
			t.Fatalf("%v: cyclic is %v, and the error is %v", m.alsoUnder, cyclic, err)
		}
		if cyclic {
			m.alsoUnder[child] = before
		}
	}
	hierarchy, _ := build()
	return hierarchy
})

// genHistory draws on few filters, so that changes meet.
var genHistory = rapid.Custom(func(t *rapid.T) changes {
	filters := rapid.SampledFrom(rapid.SliceOfN(genFilter, 2, 8).Draw(t, "filters"))
	kinds := rapid.SampledFrom(strings.Fields("reserve reserve reserve reserve reserve reserve withdraw policy " +
		"setting unreserve lift reserve withdraw clear"))
	start := changes{
		{Kind: policies.SetPolicy, Policy: &policies.Policy{Hierarchy: genHierarchy.Draw(t, "first hierarchy")}},
		set("prohibit_ancestors", strconv.FormatBool(rapid.Bool().Draw(t, "prohibit ancestors"))),
	}
	return append(start, rapid.SliceOfN(rapid.Custom(func(t *rapid.T) policies.Change {
		c := policies.Change{Kind: policies.ChangeKind(kinds.Draw(t, "kind")), Filter: filters.Draw(t, "filter")}
		switch c.Kind {
		case policies.Reserve:
			c.Allow, c.Prohibit = genList(0, 3).Draw(t, "allow"), genList(0, 1).Draw(t, "prohibit")
			if rapid.Bool().Draw(t, "expires") {
				c.ExpiresAt = genTime.Draw(t, "expiry")
			}
		case policies.Withdraw:
			c.Purposes = genList(1, 2).Draw(t, "withdrawn")
		case policies.Lift:
			c.Purposes = genList(0, 2).Draw(t, "lifted")
		case policies.SetPolicy:
			c.Policy = &policies.Policy{Hierarchy: genHierarchy.Draw(t, "hierarchy")}
		case policies.SetSetting:
			c = set(rapid.SampledFrom([]string{"strict", "prohibit_ancestors"}).Draw(t, "key"),
				rapid.SampledFrom([]string{"true", "false"}).Draw(t, "value"))
		}
		return c
	}), 3, 20).Draw(t, "history")...)
})

func topicsOf(filter policies.Filter) []string {
	return slices.DeleteFunc(slices.Clone(allTopics), func(topic string) bool { return !matches(filter, topic) })
}

// drawTopic favours the topics that history is about, after its two opening changes.
func drawTopic(t *rapid.T, history changes) string {
	if c := rapid.SampledFrom(history[2:]).Draw(t, "about"); c.Filter != "" &&
		rapid.IntRange(0, 4).Draw(t, "near") < 4 {
		return rapid.SampledFrom(topicsOf(c.Filter)).Draw(t, "topic")
	}
	return genTopic.Draw(t, "topic")
}
