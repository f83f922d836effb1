package regopolicy

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/open-policy-agent/opa/v1/bundle"
	"github.com/open-policy-agent/opa/v1/rego"
	"github.com/open-policy-agent/opa/v1/topdown"

	"github.com/telos-mqtt/telos/policies"
)

// onBundle prepares a query as a stock OPA would, on the bundle of a fleet in which each car has a withdrawal too.
func onBundle(tb testing.TB, cars int, query string) rego.PreparedEvalQuery {
	role := policies.Role{Subscribe: []string{"cars/{username}/#"}, Purposes: []policies.Purpose{"a"}}
	changes := []policies.Change{
		{Kind: policies.SetPolicy, Policy: &policies.Policy{Hierarchy: &policies.Hierarchy{},
			Roles: map[string]policies.Role{"car": role}}},
		{Kind: policies.PutPrincipal, Principal: "7", Roles: []string{"car"}},
	}
	for car := range cars {
		filter := policies.Filter(fmt.Sprintf("cars/%d/#", car))
		changes = append(changes, policies.Change{Kind: policies.Reserve, Filter: filter,
			Allow: []policies.Purpose{"a"}},
			policies.Change{Kind: policies.Withdraw, Filter: filter, Purposes: []policies.Purpose{"a/b"}})
	}
	var archive bytes.Buffer
	if err := WriteBundle(&archive, nil, emptySnapshot().Apply(1, changes...)); err != nil {
		tb.Fatal(err)
	}
	loaded, err := bundle.NewReader(&archive).Read()
	if err != nil {
		tb.Fatal(err)
	}
	prepared, err := rego.New(rego.ParsedBundle("telos", &loaded), rego.Query(query)).PrepareForEval(tb.Context())
	if err != nil {
		tb.Fatal(err)
	}
	return prepared
}

func reasonOf(tb testing.TB, query rego.PreparedEvalQuery, input map[string]any, options ...rego.EvalOption) any {
	results, err := query.Eval(tb.Context(), append(options, rego.EvalInput(input))...)
	if err != nil || len(results) != 1 {
		tb.Fatalf("%v: %v, %v", input, results, err)
	}
	return results[0].Expressions[0].Value
}

func TestOPAsWorkDoesNotGrowWithUnrelatedReservations(t *testing.T) {
	input := map[string]any{"topic": "cars/7/gps", "purpose": "a/b", "principal": "7"}
	var steps [2]int
	var allocations [2]float64
	for i, cars := range []int{20, 2000} {
		query, trace := onBundle(t, cars, "data.telos.delivery.ruling.reason"), topdown.NewBufferTracer()
		if reason := reasonOf(t, query, input, rego.EvalQueryTracer(trace)); reason != "prohibited" {
			t.Errorf("%d cars: %v", cars, reason)
		}
		// Reading a whole object from the store is one step, so it shows only in what is allocated.
		steps[i], allocations[i] = len(*trace), testing.AllocsPerRun(3, func() { reasonOf(t, query, input) })
	}
	if steps[0] != steps[1] || allocations[1] > 1.5*allocations[0] {
		t.Errorf("%v steps and %v allocations", steps, allocations)
	}
}

func TestTheBundleAnswersOnATestsOwnReservationsAndOnRoles(t *testing.T) {
	for query, want := range map[string]string{
		`data.telos.decision.reason`: "allowed",
		`data.telos.decision.reason with data.telos.state.reservations as {"+/+/gps": {"prohibit": ["a"]}}`: "prohibited",
		`data.telos.decision.reason with data.telos.state.withdrawals as {"#": ["a"]}`:                      "prohibited",
		`data.telos.delivery.ruling.reason with input.principal as "7"`:                                     "allowed",
		`data.telos.delivery.ruling.reason with input.principal as "8"`:                                     "not_authorized",
		`data.telos.delivery.ruling.reason with input.narrowing as [{"allow": ["b"]}]`:                      "not_allowed",
	} {
		if got := reasonOf(t, onBundle(t, 20, query),
			map[string]any{"topic": "cars/7/gps", "purpose": "a"}); got != want {
			t.Errorf("%s is %v, want %s", query, got, want)
		}
	}
}

func BenchmarkStockOPA(b *testing.B) {
	for _, cars := range []int{1000, 100_000} {
		b.Run(fmt.Sprint(cars), func(b *testing.B) {
			query := onBundle(b, cars, "data.telos.decision.reason")
			for b.Loop() {
				reasonOf(b, query, map[string]any{"topic": "cars/7/gps", "purpose": "a"})
			}
		})
	}
}

func TestTheJudgeAsksOnceForAWholeFleet(t *testing.T) {
	judge, err := NewJudge(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	s, now := emptySnapshot(), time.Now()
	for car := range 100 {
		r := policies.Reservation{Filter: policies.Filter(fmt.Sprintf("cars/%d/#", car)),
			ExpiresAt: now.Add(time.Duration(car+1) * time.Hour)}
		r.Allow = make([]policies.Purpose, 1)
		r.Allow[0], _ = policies.ParsePurpose("Straße/Café")
		ruling, err := judge.Decide(t.Context(), &Delivery{
			Topic: fmt.Sprintf("cars/%d/gps", car), Purpose: r.Allow[0],
			Now: Moment{At: now, Policy: s.Policy(), Settings: s.Settings(), Reservations: []policies.Reservation{r}},
		})
		if err != nil || ruling.Reason != policies.ReasonAllowed || judge.Asked() != 1 {
			t.Fatalf("car %d: %v, %v, after %d questions", car, ruling, err, judge.Asked())
		}
	}
}

func TestAFinderTellsApartAllThatThePolicyReads(t *testing.T) {
	const all = 11
	for rules, want := range map[string]int{
		`findings contains input.decision.topic if input.decision.allowed`:                 2,
		"import input.decision as d\nfindings contains d.topic if true":                    1,
		"findings contains f if true\nf := \"\" if { false } else := input.decision.topic": 1,
		"findings[input.decision.topic] := true\nrefuse contains input.principal if false": 1,
		`findings contains $"{input.decision.topic}" if true`:                              1,
		`findings contains d.topic if d := input.decision`:                                 all,
		`findings contains input.decision[k] if some k in ["topic"]`:                       all,
		`findings contains object.get(input, ["decision", "topic"], "") if true`:           all,
		`findings contains input[_].topic if true`:                                         all,
	} {
		program, err := Compile(t.Context(), map[string]string{"p.rego": "package telos.policy\n" + rules})
		if err != nil {
			t.Fatal(rules, err)
		}
		find := program.Finder()
		for _, topic := range []string{"x", "y", "x"} {
			got, err := find(t.Context(), policies.Decision{Topic: topic, Verdict: policies.Verdict{Allowed: true}})
			if err != nil || !slices.Equal(got, []string{topic}) || len(program.summary.Reads) != want {
				t.Errorf("%s: %v, %v for %s; it reads %v", rules, got, err, topic, program.summary.Reads)
			}
		}
	}
}
