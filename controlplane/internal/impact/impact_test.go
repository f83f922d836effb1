package impact

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

type generator struct{ *rand.Rand }

func pick[T any](g generator, from ...T) T { return from[g.IntN(len(from))] }

func (g generator) filter() policies.Filter {
	levels := make([]string, 1+g.IntN(3))
	for i := range levels {
		levels[i] = pick(g, "a", "b", "+")
	}
	if g.IntN(2) == 0 {
		levels[len(levels)-1] = "#"
	}
	return policies.Filter(strings.Join(levels, "/"))
}

func (g generator) change() policies.Change {
	purposes := func() []policies.Purpose { return pick(g, nil, []policies.Purpose{"p"}, []policies.Purpose{"q"}) }
	switch g.IntN(10) {
	case 0:
		return policies.Change{Kind: policies.Withdraw, Filter: g.filter(), Purposes: purposes()}
	case 1:
		return policies.Change{Kind: policies.Unreserve, Filter: g.filter()}
	case 2:
		return policies.Change{
			Kind: policies.SetSetting, Key: pick(g, "strict", "filter_on_subscribe"), Value: pick(g, "true", "false"),
		}
	case 3:
		return g.policy(string(g.filter()), string(g.filter()))
	}
	return policies.Change{
		Kind: policies.Reserve, Filter: g.filter(), Allow: purposes(), Prohibit: pick(g, nil, nil, purposes()),
	}
}

func (generator) policy(grants ...string) policies.Change {
	roles := map[string]policies.Role{"r": {Subscribe: grants, Purposes: []policies.Purpose{"p"}}}
	return policies.Change{
		Kind: policies.SetPolicy, Policy: &policies.Policy{Hierarchy: &policies.Hierarchy{}, Roles: roles},
	}
}

func TestImpactAgreesWithTryingEveryTopic(t *testing.T) {
	topics := []string{"a", "b", "c"}
	for i := 0; strings.Count(topics[i], "/") < 3; i++ {
		topics = append(topics, topics[i]+"/a", topics[i]+"/b", topics[i]+"/c")
	}
	g, now, partial := generator{rand.New(rand.NewPCG(1, 2))}, time.Now(), 0
	for round := range 6000 {
		changes := []policies.Change{g.policy("#")}
		for range g.IntN(7) {
			changes = append(changes, g.change())
		}
		c, sub := g.change(), policies.Subscription{Filter: g.filter(), Purpose: "p"}
		client := policies.Client{
			ID: "c", Identity: policies.Identity{Principal: "u", Roles: []string{"r"}},
			Subscriptions: []policies.Subscription{sub},
		}
		before := policies.NewSnapshot(policies.Options{NoCache: true}).Apply(1, changes...)
		after := before.Apply(2, c)
		var gains, loses bool
		for _, topic := range topics {
			sent := func(s *policies.Snapshot) bool {
				paused := s.Settings().Mode == policies.ModeSubscribe &&
					s.Reach(sub.Filter, "p", now) != policies.ReachAll
				return !paused && s.ExplainFor(client.Identity, "c", topic, "p", now).Allowed
			}
			if sub.Filter.Matches(topic) {
				was, will := sent(before), sent(after)
				gains, loses = gains || will && !was, loses || was && !will
			}
		}
		var within []policies.Filter
		if c.Filter != "" {
			within = []policies.Filter{c.Filter}
		}
		got := append(Between(t.Context(), before, after, within, []policies.Client{client}, now), Impact{})[0]
		if got.Gains != gains || got.Loses != loses {
			t.Fatalf("round %d: %+v then %+v on %s: got %+v, want gains %t and loses %t", round, changes, c, sub.Filter,
				got, gains, loses)
		}
		if got.Before == policies.ReachSome && got.After == policies.ReachSome {
			partial++
		}
	}
	if partial < 50 {
		t.Errorf("only %d rounds changed a subscription that stayed partly allowed", partial)
	}
}
