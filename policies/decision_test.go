package policies_test

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/policies"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

type changes = []policies.Change

type scenario struct {
	name  string
	given changes
	// want holds "topic purpose reason"; "-" is no purpose, and "closed" is an unreserved topic that is denied.
	want []string
}

func scenarios(t *testing.T) []scenario {
	car := reserve("car/#", "operational,marketing|marketing/individualized")
	finance := declare(t, "finance/books", "legal", "finance<legal", "operational/billing<finance/books")
	return []scenario{
		{"the paper's example", changes{car}, []string{
			"car/1 operational/billing allowed", "car/1 marketing allowed", "car/1 marketing/analytics allowed",
			"car/1 marketing/individualized prohibited", "car/1 marketing/individualized/mail prohibited",
			"car/1 research not_allowed", "car/1 marketingx not_allowed", "car/1 - no_purpose", "bus - unreserved", "bus research unreserved"}},
		{"strict", changes{car, set("strict", "true")}, []string{"bus - closed", "bus marketing closed", "car marketing allowed"}},
		{"prohibit ancestors", changes{car, set("prohibit_ancestors", "true")}, []string{
			"car marketing prohibited", "car marketing/analytics allowed", "car operational allowed"}},
		{"an allowance does not reach upward", changes{reserve("t", "a/b")}, []string{"t a not_allowed", "t a/b/c allowed"}},
		{"empty terms allow nothing", changes{reserve("t", "|")}, []string{"t a not_allowed", "t - no_purpose"}},
		{"star", changes{reserve("#", "*"), reserve("t", "a|*")}, []string{"u any/thing allowed", "u - no_purpose", "t a prohibited"}},
		{"matching is MQTT's", changes{reserve("a/#", "p"), reserve("+/x", "p"), reserve("b/+/c", "p"), reserve("$SYS/up", "p")}, []string{
			"a p allowed", "a/ p allowed", "b//c p allowed", "b/c p unreserved", "/x p allowed", "$SYS/x p unreserved", "$SYS/up p allowed", "A p unreserved"}},
		{"a reservation replaces the one on its filter", changes{reserve("t", "a|b"), reserve("t", "b")}, []string{"t a not_allowed", "t b allowed"}},
		{"removal", changes{car, unreserve("car/#")}, []string{"car - unreserved"}},
		{"allowances add up", changes{reserve("#", "a,c|d"), reserve("t", "b,d|c")}, []string{
			"t a allowed", "t b allowed", "t c prohibited", "t d prohibited", "u b not_allowed", "u c allowed"}},
		{"a withdrawal outlives reserving again", changes{car, withdraw("car/#", "marketing"), unreserve("car/#"), car}, []string{
			"car marketing/analytics prohibited", "car operational allowed"}},
		{"a withdrawal reserves its filter", changes{withdraw("t", "a")}, []string{"t a prohibited", "t b not_allowed", "t - no_purpose"}},
		{"withdrawals add up and are lifted singly", changes{reserve("t", "*"), withdraw("t", "a,b"), withdraw("t", "c"), lift("t", "b")}, []string{
			"t a prohibited", "t b allowed", "t c prohibited"}},
		{"lifting all", changes{withdraw("t", "a,b"), lift("t", "")}, []string{"t a unreserved"}},
		{"expiry", changes{expiring(reserve("t", "a|b"), 0), expiring(reserve("u", "a"), time.Microsecond)}, []string{
			"t a not_allowed", "t b prohibited", "t - no_purpose", "u a allowed"}},
		{"further parents", changes{finance, reserve("t", "legal"), reserve("u", "operational|finance")}, []string{
			"t operational/billing allowed", "t operational/billing/monthly allowed", "t operational not_allowed",
			"u operational/billing prohibited", "u operational/routing allowed", "u operational allowed"}},
		{"further parents as ancestors", changes{finance, set("prohibit_ancestors", "true"), reserve("t", "*|operational/billing/monthly")}, []string{
			"t legal prohibited", "t finance prohibited", "t finance/books prohibited", "t finance/tax allowed", "t operational/billing/yearly allowed"}},
		{"a purpose moved in the tree", changes{finance, reserve("t", "finance"), declare(t, "finance")}, []string{"t operational/billing not_allowed"}},
		{"clearing keeps settings", changes{car, withdraw("t", "a"), set("strict", "true"), {Kind: policies.Clear}}, []string{"car marketing closed", "t a closed"}},
	}
}

func TestEveryWayToDecideFollowsTheRules(t *testing.T) {
	for _, sc := range scenarios(t) {
		t.Run(sc.name, func(t *testing.T) {
			oracle, err := regopolicy.NewOracle(t.Context(), nil, snapshot(sc.given...))
			if err != nil {
				t.Fatal(err)
			}
			for _, line := range sc.want {
				words := strings.Fields(line)
				topic, purpose := words[0], policies.Purpose(strings.Trim(words[1], "-"))
				want := policies.Verdict{
					Allowed: words[2] == "allowed" || words[2] == "unreserved",
					Reason:  policies.Reason(strings.Replace(words[2], "closed", "unreserved", 1)),
				}
				if got, err := oracle.Decide(t.Context(), topic, purpose, now); got != want {
					t.Errorf("%s: Rego gives %v, %v", line, got, err)
				}
				for name, options := range indexes {
					checkVerdict(t, name, apply(policies.NewSnapshot(options), sc.given...), topic, purpose, now, want)
				}
			}
		})
	}
}

// checkVerdict asks often enough for the topic to miss the cache, enter it and hit it.
func checkVerdict(t interface{ Fatalf(string, ...any) }, index string, s *policies.Snapshot, topic string, purpose policies.Purpose, at time.Time, want policies.Verdict) {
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
		got = append(got, fmt.Sprintf("%s %d %s expired=%v withdrawal=%v", m.Filter, m.Revision, m.Effect, m.Expired, m.Withdrawal))
	}
	want := []string{
		"car/# 1 allows expired=false withdrawal=false", "car/1 3 none expired=true withdrawal=false", "car/1 2 prohibits expired=false withdrawal=true",
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %q", got)
	}
}

func TestConsentKeepsItsStoredForm(t *testing.T) {
	const stored = `{"reserved":true,"strict":true,"allow":["finance","ops/billing"],"prohibit":["ops/x"],"shielded":["ops/x"]}`
	s := snapshot(declare(t, "finance", "ops/billing<finance"), set("strict", "true"), set("prohibit_ancestors", "true"), reserve("t", "finance|ops/x"))
	if got, err := json.Marshal(s.Consent("t", now)); string(got) != stored {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestConsentHoldsUntilAReservationExpires(t *testing.T) {
	s := apply(policies.NewSnapshot(policies.Options{}), expiring(reserve("t", "a"), time.Hour), expiring(reserve("#", "b"), -time.Hour))
	consent := s.Consent("t", now)
	for after, want := range map[time.Duration]bool{-2 * time.Hour: false, 0: true, time.Hour - time.Microsecond: true, time.Hour: false} {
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
	for purpose, want := range map[policies.Purpose]bool{"ops/billing": true, "finance/tax": false, "ops": false, "": false} {
		if got := narrowed.Decide(purpose); got.Allowed != want {
			t.Errorf("%q: %v", purpose, got)
		}
	}
}

func TestSnapshotsThatShareACacheKeepTheirOwnAnswers(t *testing.T) {
	allowing := apply(policies.NewSnapshot(policies.Options{}), reserve("t", "a"))
	var readers sync.WaitGroup
	for s, want := range map[*policies.Snapshot]bool{allowing: true, apply(allowing, withdraw("t", "a")): false, apply(allowing, reserve("u", "a")): true} {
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
		reserve("#", "finance"), reserve("+/+/+/location/#", "research|marketing"), withdraw("de/#", "operational/billing/paper"),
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
			if !s.Decide("de/berlin/car7/location", "research", now).Allowed || !s.Decide(fresh[next], "research", now).Allowed {
				t.Error("denied")
			}
			next++
		})
		if allocations != 0 {
			t.Errorf("%+v: %v allocations", options, allocations)
		}
	}
}
