package policies_test

import (
	"testing"

	"github.com/telos-mqtt/telos/policies"
)

func withRoles(t *testing.T, more ...policies.Change) *policies.Snapshot {
	policy := declare(t, "finance", "ops/billing<finance")
	policy.Policy.Roles = map[string]policies.Role{
		"car": {Publish: []string{"cars/{username}/#", "{clientid}/log"}, Reserve: []string{"cars/{username}/#"}},
		"books": {
			Subscribe: []string{"cars/+/trip", "cars/+/fuel"}, Presubscribe: []string{"cars/#"},
			Purposes: purposes("finance"),
		},
		"curious": {Subscribe: []string{"#"}, Purposes: purposes("*")},
		"joined":  {Subscribe: []string{"{username}{clientid}/#"}},
		"root":    {Admin: true},
	}
	return apply(snapshot(policy), more...)
}

func principal(name string, roles ...string) policies.Change {
	return policies.Change{Kind: policies.PutPrincipal, Principal: name, Roles: roles}
}

func holding(name string, roles ...string) policies.Identity {
	return policies.Identity{Principal: name, Roles: roles}
}

func expect(t *testing.T, want bool, answers map[string]bool) {
	t.Helper()
	for question, got := range answers {
		if got != want {
			t.Errorf("%s: got %v", question, got)
		}
	}
}

func TestRolesGrantWhatTheyListAndNoMore(t *testing.T) {
	s := withRoles(t, principal("7", "car"))
	r, curious, root := s.Rights(holding("7", "books", "unknown"), "c"), s.Rights(holding("x", "curious"),
		"c"), s.Rights(holding("x", "root"), "c")
	expect(t, true, map[string]bool{
		"publish by user name":        r.MayPublish("cars/7/trip"),
		"publish by client id":        r.MayPublish("c/log"),
		"subscribe inside a grant":    r.MaySubscribe("cars/8/trip"),
		"claim by a further parent":   r.MayClaim("ops/billing/monthly"),
		"claim nothing":               r.MayClaim(""),
		"receive":                     r.MayReceive("cars/8/fuel", "finance"),
		"reserve":                     r.Authorize(reserve("cars/7/+", "a")) == nil,
		"withdraw":                    r.Authorize(withdraw("cars/7", "a")) == nil,
		"presubscribe":                r.Authorize(presubscribe("d", "cars/#", "finance", "")) == nil,
		"claim anything under a star": curious.MayClaim("any"),
		"change a setting as an admin": root.Authorize(set("strict", "true")) == nil &&
			root.MayReceive("$SYS/x", "any"),
	})
	expect(t, false, map[string]bool{
		"publish as another car":           r.MayPublish("cars/8/trip"),
		"subscribe beyond a grant":         r.MaySubscribe("cars/+/+"),
		"claim the parent":                 r.MayClaim("ops"),
		"receive for another purpose":      r.MayReceive("cars/8/fuel", "marketing"),
		"receive another topic":            r.MayReceive("cars/7/location", "finance"),
		"reserve in part":                  r.Authorize(reserve("cars/+/trip", "a")) == nil,
		"unreserve another's":              r.Authorize(unreserve("cars/8")) == nil,
		"lift one's own withdrawal":        r.Authorize(lift("cars/7", "")) == nil,
		"presubscribe elsewhere":           r.Authorize(presubscribe("d", "#", "finance", "")) == nil,
		"presubscribe for another purpose": r.Authorize(presubscribe("d", "cars/#", "marketing", "")) == nil,
		"change a setting":                 r.Authorize(set("strict", "true")) == nil,
		"reach $SYS through #":             curious.MaySubscribe("$SYS/#"),
	})
}

func TestNoNameWidensAGrant(t *testing.T) {
	s := withRoles(t)
	for _, name := range []string{"+", "#", "8/x", "8/#", "/", "{clientid}"} {
		r := s.Rights(holding(name, "car"), "8")
		expect(t, false, map[string]bool{
			name: r.MayPublish("cars/8/x") || r.MayReserve("cars/+/#") || r.MayPublish("cars///x"),
		})
	}
	for _, client := range []string{"+", "#", "a/b", "", "$SYS"} {
		r := s.Rights(holding("7", "car"), client)
		expect(t, false, map[string]bool{client: r.MayPublish("a/log") || r.MayPublish(client+"/log")})
		expect(t, true, map[string]bool{"the other grants of " + client: r.MayPublish("cars/7")})
	}
	expect(t, false, map[string]bool{"two names": s.Rights(holding("$", "joined"), "SYS").MaySubscribe("$SYS/#")})
	for grant, want := range map[string]string{"a/car-{username}/{clientid}/#": "", "{user}": "placeholders",
		"{username}#": "whole level", "": "empty"} {
		wantError(t, grant, policies.CheckGrant(grant), want)
	}
}

func TestRightsEndWithTheRoleOrThePrincipal(t *testing.T) {
	s := withRoles(t, principal("7", "car"))
	stored, _ := s.Principal("7")
	id := policies.Identity{Principal: "7", Since: stored.Since}
	remove := policies.Change{Kind: policies.DeletePrincipal, Principal: "7"}
	r := s.Rights(id, "c")
	expect(t, true, map[string]bool{
		"holds across a reservation": r.HoldIn(apply(s, reserve("t", "a"))),
		"survives an update":         apply(s, principal("7", "car", "books")).Rights(id, "c").MayPublish("cars/7"),
	})
	for name, history := range map[string]changes{
		"role taken": {principal("7")}, "role undefined": {declare(t)}, "deleted": {remove},
		"made again": {remove, principal("7", "car")},
	} {
		next := apply(s, history...)
		expect(t, false, map[string]bool{name: r.HoldIn(next) || next.Rights(id, "c").MayPublish("cars/7")})
	}
	expect(t, false, map[string]bool{"connect when deleted": apply(s, remove).Rights(id, "c").MayConnect()})
}

func TestAnonymousClients(t *testing.T) {
	open := func(access policies.AnonymousAccess, local bool, history ...policies.Change) bool {
		r := apply(policies.NewSnapshot(policies.Options{NoCache: true, Anonymous: access}), history...).
			Rights(policies.Identity{Local: local}, "c")
		if r.Admin() || r.MayConnect() != r.MayReserve("#") || r.MayConnect() != r.MayReceive("t", "any") {
			t.Errorf("anonymous rights are all but admin, or none: %+v", r)
		}
		return r.MayConnect()
	}
	expect(t, true, map[string]bool{
		"loopback at first": open(policies.AnonymousAtFirst, true), "always": open(policies.AnonymousAlways, false,
			principal("p")),
	})
	expect(t, false, map[string]bool{
		"remote": open(policies.AnonymousAtFirst, false), "never": open(policies.AnonymousNever, true),
		"after the first principal": open(policies.AnonymousAtFirst, true, principal("p"),
			policies.Change{Kind: policies.Clear}),
	})
}

func TestRolesCountInExplanationsAndReach(t *testing.T) {
	s := withRoles(t, reserve("cars/#", "finance,marketing"), withdraw("cars/7/#", "finance"),
		presubscribe("c", "cars/8/trip", "finance", "b"))
	id := holding("b", "books")
	if x := s.ExplainFor(id, "c", "cars/8/trip", "marketing", now); x.Allowed ||
		x.Detail != `no role of "b" grants the purpose "marketing"` {
		t.Errorf("got %+v", x)
	}
	for sub, want := range map[policies.Subscription][2]policies.Reach{
		{Filter: "cars/8/trip", Purpose: "finance"}:   {"all", "all"},
		{Filter: "cars/8/trip", Plain: true}:          {"all", "all"},
		{Filter: "cars/+/trip", Purpose: "finance"}:   {"some", "none"},
		{Filter: "cars/8/#", Purpose: "finance"}:      {"some", "some"},
		{Filter: "cars/7/#", Purpose: "finance"}:      {"none", "none"},
		{Filter: "cars/8/trip", Purpose: "marketing"}: {"none", "none"},
	} {
		client := &policies.Client{ID: "c", Identity: id}
		if got := [2]policies.Reach{s.ReachOf(client, sub, now), apply(s, set("mode", "subscribe")).ReachOf(client, sub,
			now)}; got != want {
			t.Errorf("%+v in hybrid and subscribe mode: got %v, want %v", sub, got, want)
		}
	}
}
