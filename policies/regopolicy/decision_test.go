package regopolicy

import (
	"bytes"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/bundle"
	"github.com/open-policy-agent/opa/v1/rego"

	"github.com/telos-mqtt/telos/policies"
)

func emptySnapshot() *policies.Snapshot { return policies.NewSnapshot(policies.Options{NoCache: true}) }

func TestTheDecisionPassesItsRegoTests(t *testing.T) {
	source, err := os.ReadFile("rego/decision_test.rego")
	if err != nil {
		t.Fatal(err)
	}
	module, problems := parseModule("decision_test.rego", string(source))
	if problems != nil {
		t.Fatal(problems)
	}
	s := emptySnapshot()
	results, err := runTests(t.Context(), map[string]*ast.Module{"test": module}, newState(s, s.Policy()))
	if want := strings.Count(string(source), "\ntest_"); err != nil || len(results) != want {
		t.Fatalf("ran %d of %d tests: %v", len(results), want, err)
	}
	for _, result := range results {
		if result.Failure != "" {
			t.Errorf("%s: %s", result.Name, result.Failure)
		}
	}
}

func TestRegoSpellsPurposesAsTheBrokerDoes(t *testing.T) {
	for _, spelling := range []string{"Straße", "STRAẞE", "ΟΔΟΣ", "οδος", "Café", "CAFE\u0301", "Vie\u0323\u0302t",
		"İzmir", "ﬁnance", "\u212Aelvin", "\u00a0x\u3000", "ᏣᎳᎩ", "µ", "\u1112\u1161\u11ab"} {
		banned, err := policies.ParsePurpose(spelling)
		if err != nil {
			t.Fatal(err)
		}
		s := emptySnapshot().Apply(1, policies.Change{
			Kind: policies.Reserve, Filter: "t", Allow: []policies.Purpose{"*"}, Prohibit: []policies.Purpose{banned},
		})
		oracle, err := NewOracle(t.Context(), nil, s)
		if err != nil {
			t.Fatal(err)
		}
		for _, claimed := range []policies.Purpose{policies.Purpose(spelling), banned} {
			if got, err := oracle.Decide(t.Context(), "t", claimed,
				time.Now()); got.Reason != policies.ReasonProhibited {
				t.Errorf("%+q against a ban on %+q: %v, %v", claimed, banned, got, err)
			}
		}
	}
}

func TestOPALoadsTheBundle(t *testing.T) {
	modules := map[string]string{
		"decision.rego": "package telos.policy\npurposes[\"finance\"] := {}\npurposes[\"ops/billing\"] := " +
			"{\"also_under\": [\"finance\"]}",
		"old [1]/old.REGO": "\ufeffpackage telos.policy\nrefuse[m] { m := \"no\" }",
	}
	program, err := Compile(t.Context(), modules)
	if err != nil {
		t.Fatal(err)
	}
	finance := []policies.Purpose{"finance"}
	s := emptySnapshot().Apply(7, policies.Change{Kind: policies.SetPolicy, Policy: program.Policy()},
		policies.Change{
			Kind: policies.Reserve, Filter: "far/#", Allow: finance, ExpiresAt: time.Date(9999, 1, 1, 0, 0, 0,
				0, time.UTC),
		},
		policies.Change{
			Kind: policies.Reserve, Filter: "past/#", Allow: finance, ExpiresAt: time.Date(1000, 1, 1, 0, 0, 0,
				0, time.UTC),
		},
		policies.Change{Kind: policies.Withdraw, Filter: "far/2", Purposes: finance})
	var first, second bytes.Buffer
	for _, w := range []*bytes.Buffer{&first, &second} {
		if err := WriteBundle(w, modules, s); err != nil {
			t.Fatal(err)
		}
	}
	if !bytes.Equal(first.Bytes(), second.Bytes()) {
		t.Error("one snapshot gave two different bundles")
	}
	loaded, err := bundle.NewReader(&first).Read()
	if err != nil || loaded.Manifest.Revision != "7" {
		t.Fatalf("revision %q, %v", loaded.Manifest.Revision, err)
	}
	for topic, reason := range map[string]string{"far/1": "allowed", "far/2": "prohibited", "past": "not_allowed",
		"other": "unreserved"} {
		results, err := rego.New(rego.ParsedBundle("telos", &loaded), rego.Input(map[string]any{
			"topic": topic, "purpose": "Ops/Billing",
		}),
			rego.Query(`data.telos.policy.refuse["no"]; reason := data.telos.decision.reason`)).Eval(t.Context())
		if err != nil || len(results) != 1 || results[0].Bindings["reason"] != reason {
			t.Errorf("%s: %v, %v; want %s", topic, results, err, reason)
		}
	}
}
