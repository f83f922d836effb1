package policies_test

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/telos-mqtt/telos/policies"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

// gateRuling takes the steps of the broker's gate, with the functions that it calls.
func gateRuling(d *regopolicy.Delivery, present, then *policies.Snapshot) regopolicy.Ruling {
	denied := func(reason policies.Reason) regopolicy.Ruling {
		return regopolicy.Ruling{Verdict: policies.Verdict{Reason: reason}}
	}
	rights := present.Rights(policies.Identity{Principal: d.Principal, Roles: d.Roles, Local: true}, d.Client)
	if !rights.MayReceive(d.Topic, d.Purpose) {
		return denied(policies.ReasonNotAuthorized)
	}
	current := present.Consent(d.Topic, d.Now.At)
	r := regopolicy.Ruling{Verdict: current.Decide(d.Purpose)}
	if !r.Allowed {
		return r
	}
	if _, paused := present.AnyDenied(d.Filter, d.Purpose, d.Now.At); paused &&
		d.Now.Settings.Mode == policies.ModeSubscribe {
		return denied(policies.ReasonPaused)
	}
	if d.Published != nil {
		sealed := then.Consent(d.Topic, d.Published.At)
		if verdict := sealed.Decide(d.Purpose); sealed.Reserved && (!verdict.Allowed || !current.Reserved) {
			r = regopolicy.Ruling{Verdict: verdict, Basis: policies.BasisPublished}
		}
	}
	for _, terms := range d.Narrowing {
		for _, s := range []*policies.Snapshot{then, present} {
			verdict := s.Narrowing(terms).Decide(d.Purpose)
			if r.Allowed && (!verdict.Allowed || r.Reason == policies.ReasonUnreserved) {
				r = regopolicy.Ruling{Verdict: verdict, Basis: policies.BasisMessage}
			}
		}
	}
	return r
}

func momentOf(s *policies.Snapshot, at time.Time) *regopolicy.Moment {
	return &regopolicy.Moment{
		At: at, Policy: s.Policy(), Settings: s.Settings(),
		Reservations: slices.Collect(s.Reservations()), Withdrawals: slices.Collect(s.Withdrawals()),
	}
}

var (
	genName  = rapid.SampledFrom([]string{"a", "other", "$s", "", "+", "a/a", "{clientid}"})
	genGrant = rapid.SampledFrom([]string{"#", "a/#", "+/+", "{username}/#", "+/{clientid}/#", "{clientid}/#", "$s/#",
		"{clientid}{username}/#"})
	genRole = rapid.Custom(func(t *rapid.T) policies.Role {
		return policies.Role{
			Subscribe: rapid.SliceOfN(genGrant, 1, 3).Draw(t, "grants"), Purposes: genList(1, 4).Draw(t, "claimable"),
			Admin: rapid.IntRange(0, 9).Draw(t, "admin") == 9,
		}
	})
	genTerms = rapid.Custom(func(t *rapid.T) policies.Terms {
		return policies.Terms{Allow: genList(0, 4).Draw(t, "allow"), Prohibit: genList(0, 1).Draw(t, "prohibit")}
	})
)

// One judge hears every case, so an answer that it wrongly shares between two of them shows too.
func TestTheRegoRulesAsTheGateDoes(t *testing.T) {
	judge, err := regopolicy.NewJudge(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	met := map[regopolicy.Ruling]bool{}
	rapid.Check(t, func(t *rapid.T) {
		history := genHistory.Draw(t, "history")
		roles := map[string]policies.Role{"x": genRole.Draw(t, "x"), "y": genRole.Draw(t, "y")}
		present := apply(snapshot(history...),
			set("mode", rapid.SampledFrom([]string{"subscribe", "hybrid"}).Draw(t, "mode")),
			policies.Change{Kind: policies.SetPolicy,
				Policy: &policies.Policy{Hierarchy: genHierarchy.Draw(t, "now"), Roles: roles}})
		if rapid.IntRange(0, 4).Draw(t, "cleared since") == 4 {
			present = apply(present, policies.Change{Kind: policies.Clear})
		}
		for range 10 {
			d := regopolicy.Delivery{
				Topic: drawTopic(t, history), Purpose: genClaim.Draw(t, "purpose"),
				Now:       *momentOf(present, genTime.Draw(t, "time")),
				Narrowing: rapid.SliceOfN(genTerms, 0, 2).Draw(t, "narrowing"),
			}
			misses := func(f policies.Filter) bool { return !f.Matches(d.Topic) }
			d.Filter = rapid.SampledFrom(append(slices.DeleteFunc(slices.Clone(allFilters), misses),
				policies.Filter(d.Topic))).Draw(t, "filter")
			if rapid.Bool().Draw(t, "logged in") {
				d.Principal, d.Client = genName.Draw(t, "principal"), genName.Draw(t, "client")
				d.Roles = rapid.SliceOfN(rapid.SampledFrom([]string{"x", "y", "gone"}), 0, 3).Draw(t, "roles")
			}
			then := present
			if rapid.Bool().Draw(t, "stored") {
				then = snapshot(history[:rapid.IntRange(2, len(history)).Draw(t, "published after")]...)
				d.Published = momentOf(then, genTime.Draw(t, "published at"))
			}
			want := gateRuling(&d, present, then)
			met[want] = true
			if got, err := judge.Decide(t.Context(), &d); got != want {
				t.Fatalf("%+v: got %v, %v; want %v", d, got, err, want)
			}
		}
	})
	if len(met) != 16 {
		t.Errorf("the cases reached only %d rulings: %v", len(met), met)
	}
}

func TestTheBundlesIndexFindsEveryFilter(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var history changes
		for _, filter := range rapid.SliceOfNDistinct(genFilter, 9, 14, rapid.ID).Draw(t, "reserved") {
			history = append(history, reserve(filter, string(genListed.Draw(t, "allowed"))))
		}
		for _, filter := range rapid.SliceOfNDistinct(genFilter, 9, 10, rapid.ID).Draw(t, "withdrawn") {
			history = append(history, withdraw(filter, string(rapid.SampledFrom(somePurposes).Draw(t, "purpose"))))
		}
		s := snapshot(history...)
		oracle, err := regopolicy.NewOracle(t.Context(), nil, s)
		if err != nil {
			t.Fatal(err)
		}
		for range 4 {
			topic, purpose := drawTopic(t, history), genClaim.Draw(t, "claim")
			if got, err := oracle.Decide(t.Context(), topic, purpose, now); got != s.Decide(topic, purpose, now) {
				t.Fatalf("%q for %q: got %v, %v", topic, purpose, got, err)
			}
		}
	})
}
