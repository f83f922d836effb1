package policies_test

import (
	"encoding/json"
	"fmt"
	"reflect"
	"sync"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/internal/scenarios"
	"github.com/telos-mqtt/telos/policies"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

type changes = []policies.Change

func TestEveryWayToDecideFollowsTheRules(t *testing.T) {
	for _, scenario := range scenarios.All() {
		t.Run(scenario.Name, func(t *testing.T) {
			modules := compilePolicies(t, scenario.Given)
			oracle, err := regopolicy.NewOracle(t.Context(), modules, snapshot(scenario.Given...))
			if err != nil {
				t.Fatal(err)
			}
			for _, c := range scenario.Cases {
				if got, err := oracle.Decide(t.Context(), c.Topic, c.Purpose, now); got != c.Want {
					t.Errorf("%+v: Rego gives %v, %v", c, got, err)
				}
				for name, options := range indexes {
					checkVerdict(t, name, apply(policies.NewSnapshot(options), scenario.Given...), c.Topic, c.Purpose,
						now, c.Want)
				}
			}
		})
	}
}

// compilePolicies fills in the Policy of each change that holds Rego, and returns the last such Rego.
func compilePolicies(t *testing.T, given changes) (modules map[string]string) {
	for i, c := range given {
		if c.Kind == policies.SetPolicy {
			modules = map[string]string{"policy.rego": c.Value}
			program, err := regopolicy.Compile(t.Context(), modules)
			if err != nil {
				t.Fatal(err)
			}
			given[i].Policy = program.Policy()
		}
	}
	return modules
}

// checkVerdict asks often enough for the topic to miss the cache, enter it and hit it.
func checkVerdict(
	t interface {
		Fatalf(
			string, ...any,
		)
	}, index string, s *policies.Snapshot, topic string, purpose policies.Purpose, at time.Time, want policies.Verdict,
) {
	for i, got := range []policies.Verdict{
		s.Decide(topic, purpose, at), s.Decide(topic, purpose, at), s.Decide(topic, purpose, at),
		s.Consent(topic, at).Decide(purpose), s.Explain(topic, purpose, at).Verdict,
	} {
		if got != want {
			t.Fatalf("%s, answer %d for %q and %q at %v: got %v, want %v", index, i, topic, purpose, at, got, want)
		}
	}
}

func TestExplainNamesWhatDecides(t *testing.T) {
	s := snapshot(reserve("car/#", "a,b"), withdraw("car/1", "b"), expiring(reserve("car/1", "c"), -time.Hour))
	for purpose, want := range map[policies.Purpose]string{
		"a": `the reservation on "car/#" allows "a"`,
		"b": `the withdrawal on "car/1" prohibits "b"`,
		"c": `no reservation that matches "car/1" allows "c"; the reservation on "car/1" has expired`,
		"":  `"car/1" is under the reservation on "car/#", and the subscription names no purpose`,
	} {
		if got := s.Explain("car/1", purpose, now).Detail; got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
	var got []string
	for _, m := range s.Explain("car/1", "b", now).Reservations {
		got = append(got, fmt.Sprintf("%s %d %s expired=%v withdrawal=%v", m.Filter, m.Revision, m.Effect, m.Expired,
			m.Withdrawal))
	}
	want := []string{
		"car/# 1 allows expired=false withdrawal=false", "car/1 3 none expired=true withdrawal=false",
		"car/1 2 prohibits expired=false withdrawal=true",
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %q", got)
	}
}

func TestConsentKeepsItsJSONForm(t *testing.T) {
	const stored = `{"reserved":true,"strict":true,"allow":["finance","ops/billing"],"prohibit":["ops/x"],"shielded":["ops/x"]}`
	s := snapshot(declare(t, "finance", "ops/billing<finance"), set("strict", "true"),
		set("prohibit_ancestors", "true"), reserve("t", "finance|ops/x"))
	if got, err := json.Marshal(s.Consent("t", now)); string(got) != stored {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestConsentHoldsUntilAReservationExpires(t *testing.T) {
	s := apply(policies.NewSnapshot(policies.Options{}), expiring(reserve("t", "a"), time.Hour),
		expiring(reserve("#", "b"), -time.Hour))
	consent := s.Consent("t", now)
	for after, want := range map[time.Duration]bool{-2 * time.Hour: false, 0: true, time.Hour - time.Microsecond: true,
		time.Hour: false} {
		if got := consent.HoldsAt(now.Add(after)); got != want {
			t.Errorf("after %v: %v", after, got)
		}
	}
	if got := s.NextExpiry("+", now); !got.Equal(now.Add(time.Hour)) {
		t.Errorf("next expiry %v", got)
	}
	if got := s.NextExpiry("u", now); !got.IsZero() {
		t.Errorf("next expiry elsewhere %v", got)
	}
}

func TestSameConsentMeansTheSameReservations(t *testing.T) {
	s := snapshot(reserve("t", "a"))
	if !s.Consent("t", now).Same(apply(s, reserve("u", "b")).Consent("t", now)) {
		t.Error("a reservation elsewhere made a difference")
	}
	for _, c := range (changes{reserve("t", "a"), withdraw("#", "b"), set("strict", "true"), unreserve("t")}) {
		if s.Consent("t", now).Same(apply(s, c).Consent("t", now)) {
			t.Errorf("%+v made no difference", c)
		}
	}
}

func TestNarrowingFollowsTheHierarchy(t *testing.T) {
	s := snapshot(declare(t, "finance", "ops/billing<finance"), reserve("#", "*"))
	narrowed := s.Narrowing(policies.Terms{Allow: purposes("finance"), Prohibit: purposes("finance/tax")})
	for purpose, want := range map[policies.Purpose]bool{"ops/billing": true, "finance/tax": false, "ops": false,
		"": false} {
		if got := narrowed.Decide(purpose); got.Allowed != want {
			t.Errorf("%q: %v", purpose, got)
		}
	}
}

func TestSnapshotsThatShareACacheKeepTheirOwnAnswers(t *testing.T) {
	allowing := apply(policies.NewSnapshot(policies.Options{}), reserve("t", "a"))
	var readers sync.WaitGroup
	for s, want := range map[*policies.Snapshot]bool{allowing: true, apply(allowing, withdraw("t", "a")): false,
		apply(allowing, reserve("u", "a")): true} {
		readers.Go(func() {
			for range 20_000 {
				if s.Decide("t", "a", now).Allowed != want {
					t.Errorf("a snapshot that should say %v took another's answer", want)
					return
				}
			}
		})
	}
	readers.Wait()
}

func TestADecisionDoesNotAllocate(t *testing.T) {
	given := changes{
		declare(t, "finance", "operational/billing<finance"), set("prohibit_ancestors", "true"),
		reserve("#", "finance"), reserve("+/+/+/location/#", "research|marketing"),
		withdraw("de/#", "operational/billing/paper"),
		reserve("de/berlin/car7/#", "operational,marketing|marketing/individualized"),
	}
	const runs = 100
	var fresh []string
	for i := range runs + 1 {
		fresh = append(fresh, fmt.Sprint("de/berlin/car7/location/", i))
	}
	for _, options := range []policies.Options{{}, {NoCache: true}} {
		s, next := apply(policies.NewSnapshot(options), given...), 0
		s.Decide("de/berlin/car7/location", "research", now)
		s.Decide("de/berlin/car7/location", "research", now)
		allocations := testing.AllocsPerRun(runs, func() {
			if !s.Decide("de/berlin/car7/location", "research", now).Allowed ||
				!s.Decide(fresh[next], "research", now).Allowed {
				t.Error("denied")
			}
			next++
		})
		if allocations != 0 {
			t.Errorf("%+v: %v allocations", options, allocations)
		}
	}
}
