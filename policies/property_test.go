package policies_test

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/telos-mqtt/telos/policies"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

func TestTreeCacheFlatAndRegoAgree(t *testing.T) {
	met := map[policies.Verdict]bool{}
	rapid.Check(t, func(t *rapid.T) {
		history := genHistory.Draw(t, "history")
		m := newModel(history)
		oracle, err := regopolicy.NewOracle(t.Context(), nil, snapshot(history...))
		if err != nil {
			t.Fatal(err)
		}
		snapshots := map[string]*policies.Snapshot{"all in one step": snapshot().Apply(1, history...)}
		for name, options := range indexes {
			snapshots[name] = apply(policies.NewSnapshot(options), history...)
		}
		for range 6 {
			topic := drawTopic(t, history)
			for range 4 {
				purpose, at := genClaim.Draw(t, "purpose"), genTime.Draw(t, "time")
				want := m.decide(topic, purpose, at)
				met[want] = true
				if got, err := oracle.Decide(t.Context(), topic, purpose, at); got != want {
					t.Fatalf("Rego for %q and %q: got %v, %v; want %v", topic, purpose, got, err, want)
				}
				for name, s := range snapshots {
					checkVerdict(t, name, s, topic, purpose, at, want)
				}
			}
		}
	})
	if len(met) != 6 {
		t.Errorf("the cases reached only %v", met)
	}
}

// Each snapshot is asked while it is the newest, which fills the cache they share, and again at the end.
func TestOldSnapshotsNeverChange(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		history := genHistory.Draw(t, "history")
		topics := []string{drawTopic(t, history), drawTopic(t, history)}
		check := func(s *policies.Snapshot) {
			m := newModel(history[:s.Revision()])
			for _, topic := range topics {
				for _, purpose := range somePurposes {
					checkVerdict(t, "", s, topic, purpose, now, m.decide(topic, purpose, now))
				}
			}
			checkContents(t, s, m)
		}
		versions := []*policies.Snapshot{policies.NewSnapshot(policies.Options{Flat: rapid.Bool().Draw(t, "flat")})}
		for i, c := range history {
			// A dry run branches off and is thrown away.
			versions[i].Apply(uint64(i+1), history...).Consent(topics[0], now)
			versions = append(versions, apply(versions[i], c))
			check(versions[i+1])
		}
		for _, s := range versions {
			check(s)
		}
	})
}

// The cache is left alone for some steps, and steps hold several changes, so entries must be judged across many.
func TestCacheFollowsStepsThatItWasNotAskedAbout(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		history := slices.Concat(genHistory.Draw(t, "history"), genHistory.Draw(t, "more"))
		topic, s := drawTopic(t, history), policies.NewSnapshot(policies.Options{})
		for done := 0; done < len(history); {
			next := min(done+rapid.IntRange(1, 4).Draw(t, "step"), len(history))
			s, done = s.Apply(uint64(next), history[done:next]...), next
			if rapid.Bool().Draw(t, "ask") {
				m := newModel(history[:done])
				for _, purpose := range somePurposes {
					checkVerdict(t, "", s, topic, purpose, now, m.decide(topic, purpose, now))
				}
			}
		}
	})
}

func TestCachedConsentOutlivesChangesToOtherTopics(t *testing.T) {
	s := policies.NewSnapshot(policies.Options{}).Apply(1, reserve("a/#", "x|"))
	s.Consent("a/1", now) // a topic is cached once it recurs
	cached := s.Consent("a/1", now)
	s = s.Apply(2, reserve("b/#", "y|"))
	if s.Consent("a/1", now) != cached {
		t.Error("a change elsewhere made the consent be worked out again")
	}
}

func checkContents(t *rapid.T, s *policies.Snapshot, m *model) {
	reservations, withdrawals := slices.Collect(s.Reservations()), slices.Collect(s.Withdrawals())
	want := policies.Counts{Reservations: len(m.reservations), Withdrawals: len(m.withdrawals)}
	if s.Counts() != want || len(reservations) != want.Reservations || len(withdrawals) != want.Withdrawals {
		t.Fatalf("counts %+v with %v and %v, want %+v", s.Counts(), reservations, withdrawals, want)
	}
	for filter, c := range m.reservations {
		if r, ok := s.Reservation(filter); !ok || !slices.Equal(r.Allow, c.Allow) ||
			!slices.Equal(r.Prohibit, c.Prohibit) || !r.ExpiresAt.Equal(c.ExpiresAt) {
			t.Fatalf("got %+v, want %+v", r, c)
		}
	}
	for filter, withdrawn := range m.withdrawals {
		w, _ := s.Withdrawal(filter)
		if !slices.Equal(slices.Sorted(slices.Values(w.Purposes)),
			slices.Compact(slices.Sorted(slices.Values(withdrawn)))) {
			t.Fatalf("got %+v, want %v", w, withdrawn)
		}
	}
}

func TestAnyAndEveryAreExact(t *testing.T) {
	met := map[policies.Reach]bool{}
	rapid.Check(t, func(t *rapid.T) {
		history := genHistory.Draw(t, "history")
		m := newModel(history)
		s := apply(policies.NewSnapshot(policies.Options{NoCache: true, Flat: rapid.Bool().Draw(t, "flat")}),
			history...)
		purpose, at := genClaim.Draw(t, "purpose"), genTime.Draw(t, "time")
		allowed := map[string]bool{}
		for _, topic := range allTopics {
			allowed[topic] = m.decide(topic, purpose, at).Allowed
		}
		for _, filter := range allFilters {
			some := map[bool]bool{}
			for _, topic := range filterTopics[filter] {
				some[allowed[topic]] = true
			}
			checkReach(t, s, m, filter, purpose, at, some)
			met[s.Reach(filter, purpose, at)] = true
		}
	})
	if len(met) != 3 {
		t.Errorf("the cases reached only %v", met)
	}
}

// checkReach is given some[true] if any topic of filter is allowed, and some[false] if any is denied.
func checkReach(
	t *rapid.T, s *policies.Snapshot, m *model, filter policies.Filter, purpose policies.Purpose, at time.Time,
	some map[bool]bool,
) {
	check := func(what string, example policies.Example, got, want, hasExample, exampleAllowed bool) {
		topic := strings.ReplaceAll(example.Topic, "+", "other")
		if got != want {
			t.Fatalf("%s(%q) = %v, %+v", what, filter, got, example)
		}
		if hasExample && (!matches(filter, topic) || m.decide(topic, purpose, at) != example.Verdict ||
			example.Allowed != exampleAllowed) {
			t.Fatalf("%s(%q) gives the false example %+v", what, filter, example)
		}
	}
	example, found := s.AnyDenied(filter, purpose, at)
	check("AnyDenied", example, found, some[false], found, false)
	example, found = s.AnyAllowed(filter, purpose, at)
	check("AnyAllowed", example, found, some[true], true, found)
	for mode, want := range map[string]bool{"subscribe": !some[false], "hybrid": some[true], "publish": true} {
		example, admitted := apply(s, set("mode", mode)).Admit(filter, purpose, at)
		check("Admit in mode "+mode, example, admitted, want, !admitted, false)
	}
	if reach := s.Reach(filter, purpose, at); (reach != policies.ReachNone) != some[true] ||
		(reach != policies.ReachAll) != some[false] {
		t.Fatalf("Reach(%q) = %s", filter, reach)
	}
}

var filterTopics = func() map[policies.Filter][]string {
	topics := map[policies.Filter][]string{}
	for _, filter := range allFilters {
		topics[filter] = topicsOf(filter)
	}
	return topics
}()

func TestFilterAlgebraOnEveryPair(t *testing.T) {
	for _, f := range allFilters {
		for _, topic := range allTopics {
			if f.Matches(topic) != matches(f, topic) {
				t.Fatalf("%q.Matches(%q) = %v", f, topic, f.Matches(topic))
			}
		}
		s := snapshot(reserve(f, "p"))
		for _, g := range allFilters {
			shared := slices.DeleteFunc(slices.Clone(filterTopics[g]), func(topic string) bool {
				return !matches(f, topic)
			})
			if got := f.Covers(g); got != (len(shared) == len(filterTopics[g])) {
				t.Fatalf("%q.Covers(%q) = %v", f, g, got)
			}
			if both, ok := f.Intersect(g); ok != (len(shared) > 0) || ok && !slices.Equal(filterTopics[both], shared) {
				t.Fatalf("%q.Intersect(%q) = %q, %v", f, g, both, ok)
			}
			if got := slices.Collect(s.Overlapping(g)); len(got) != min(len(shared), 1) {
				t.Fatalf("with %q reserved, Overlapping(%q) = %v", f, g, got)
			}
			if got := s.Combined(g, now); (len(got.Allow) == 1) != f.Covers(g) {
				t.Fatalf("with %q reserved, Combined(%q) = %v", f, g, got)
			}
		}
	}
}

func TestConsentDecidesAlikeAfterStorage(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		history := genHistory.Draw(t, "history")
		m, topic := newModel(history), drawTopic(t, history)
		stored, err := json.Marshal(snapshot(history...).Consent(topic, now))
		if err != nil {
			t.Fatal(err)
		}
		var consent policies.Consent
		if err := json.Unmarshal(stored, &consent); err != nil {
			t.Fatal(err)
		}
		for _, purpose := range append(slices.Clone(somePurposes), "") {
			if got, want := consent.Decide(purpose), m.decide(topic, purpose, now); got != want {
				t.Fatalf("%s for %q: got %v, want %v", stored, purpose, got, want)
			}
		}
	})
}

func TestHierarchyAgreesWithTheModelAfterStorage(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		policy := &policies.Policy{Hierarchy: genHierarchy.Draw(t, "hierarchy")}
		terms := policies.Terms{Allow: genList(0, 2).Draw(t, "allow"), Prohibit: genList(0, 2).Draw(t, "prohibit")}
		m := newModel(changes{{Kind: policies.SetPolicy, Policy: policy}, {
			Kind: policies.Reserve, Filter: "t", Allow: terms.Allow, Prohibit: terms.Prohibit,
		}})
		stored, err := json.Marshal(policy)
		if err != nil {
			t.Fatal(err)
		}
		var loaded policies.Policy
		if err := json.Unmarshal(stored, &loaded); err != nil {
			t.Fatal(err)
		}
		h := loaded.Hierarchy
		for _, root := range somePurposes {
			partly := false
			for _, p := range append(slices.Clone(somePurposes), "p/x/undeclared") {
				want := m.under(p, root)
				if h.Under(p, root) != want || slices.Contains(h.Ancestors(p), root) != (want && p != root) {
					t.Fatalf("%q under %q should be %v in %s", p, root, want, stored)
				}
				partly = partly || want && m.decide("t", p, now).Allowed
			}
			if slices.Contains(h.Covers(terms), root) != partly {
				t.Fatalf("Covers(%v) = %v in %s; %q should be %v", terms, h.Covers(terms), stored, root, partly)
			}
		}
	})
}
