package policies_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

func presubscribe(client string, filter policies.Filter, purpose policies.Purpose, principal string) policies.Change {
	return policies.Change{
		Kind: policies.Presubscribe, Client: client, Filter: filter, Purpose: purpose, Principal: principal,
	}
}

func TestWarnings(t *testing.T) {
	const addsUp = " here; allowances add up, so prohibit what must not flow"
	base := snapshot(declare(t, "marketing/analytics", "operational/billing", "research"))
	for _, c := range []struct {
		history changes // the warnings are for the last
		want    string
	}{
		{changes{reserve("t", "marketing,*|operational/billing")}, ""},
		{
			changes{reserve("t", "|markeding")}, `purpose "markeding" is not declared in the policy; the nearest ` +
				`declared purpose is "marketing"`,
		},
		{
			changes{reserve("t", "billing")}, `purpose "billing" is not declared in the policy; the nearest declared ` +
				`purpose is "operational/billing"`,
		},
		{
			changes{presubscribe("c", "t", "research/traffic", "")},
			`purpose "research/traffic" is not declared in the policy; the nearest declared purpose is "research"`,
		},
		{
			changes{expiring(reserve("t", "research"), -time.Second)},
			"expires_at is in the past, so this reservation allows nothing",
		},
		{
			changes{reserve("a/#", "marketing,research"), reserve("a/b", "research")},
			`the broader reservation on "a/#" still allows marketing` + addsUp,
		},
		{
			changes{reserve("+/b", "marketing"), reserve("a/+", "research")},
			`the broader reservation on "+/b" still allows marketing` + addsUp,
		},
		{
			changes{reserve("#", "*"), reserve("a", "research|marketing")},
			`the broader reservation on "#" still allows *` + addsUp,
		},
		{
			changes{reserve("#", "marketing"), reserve("a", "marketing/analytics")},
			`the broader reservation on "#" still allows marketing` + addsUp,
		},
		{changes{
			set("prohibit_ancestors", "true"), reserve("#", "marketing"), reserve("a", "research|marketing/analytics"),
		},
			`the broader reservation on "#" still allows marketing` + addsUp},
		{changes{reserve("a/#", "marketing"), reserve("a/b", "research|marketing")}, ""},
		{changes{reserve("a/#", "marketing/analytics"), reserve("a/b", "marketing")}, ""},
		{changes{expiring(reserve("a/#", "marketing"), 0), reserve("a/b", "research")}, ""},
		{changes{reserve("a/b", "marketing"), reserve("a/#", "research")}, ""},
		{
			changes{withdraw("a/#", "marketing,research"), reserve("a/b", "marketing/analytics")},
			`the withdrawal on "a/#" still prohibits marketing until it is lifted`,
		},
		{changes{reserve("a/#", "marketing"), withdraw("a/b", "marketing")}, ""},
		{
			changes{withdraw("a/#", "marketing")}, `no reservation covers "a/#", so on its unreserved topics this ` +
				`withdrawal shuts out all other purposes too`,
		},
		{
			changes{{Kind: policies.PutPrincipal, Principal: "p", Roles: []string{"car"}}},
			`role "car" is not in the policy, so it grants nothing`,
		},
	} {
		if got := strings.Join(apply(base, c.history...).Warnings(c.history[len(c.history)-1], now),
			"\n"); got != c.want {
			t.Errorf("%+v\n got: %s\nwant: %s", c.history, got, c.want)
		}
	}
}

func TestCheckNamesTheFieldAtFault(t *testing.T) {
	s := snapshot(declare(t, "a", "b", "c"), set("declared_only", "true"), withdraw("full", "a,b"))
	noted := reserve("t", "a")
	noted.Note = strings.Repeat("n", policies.MaxNoteBytes+1)
	for _, c := range []struct {
		change      policies.Change
		field, text string
	}{
		{reserve("1/2/#", "a|*"), "", ""},
		{reserve("1/2/3/4", "a"), "filter", "--max-topic-depth"},
		{reserve("$share/g/t", "a"), "filter", "shared group"},
		{reserve("t", "a,b|c"), "allow", "--max-purposes"},
		{reserve("t", "x"), "allow", "--declared-only"},
		{reserve("t", "a|x"), "prohibit", "--declared-only"},
		{noted, "note", "at most 4096 bytes"},
		{withdraw("t", "undeclared"), "", ""},
		{withdraw("full", "c"), "purposes", `withdraw "*" instead`},
		{withdraw("full", "b"), "", ""},
		{withdraw("full", "*"), "", ""},
		{withdraw("t", ""), "purposes", "at least one"},
		{withdraw("$share/g/t", "a"), "filter", "shared group"},
		{presubscribe("c", "t", "a", ""), "", ""},
		{presubscribe("", "t", "a", ""), "client", "cannot be empty"},
		{presubscribe("c", "t", "*", ""), "purpose", "one purpose"},
		{presubscribe("c", "t", "x", ""), "purpose", "--declared-only"},
		{set("strict", "yes"), "strict", "true or false"},
		{policies.Change{Kind: policies.PutPrincipal}, "name", "cannot be empty"},
	} {
		err := s.Check(c.change, policies.Limits{TopicDepth: 3, PurposesPerReservation: 2})
		wantError(t, c.change, err, c.text)
		if refusal, ok := errors.AsType[*policies.Refusal](err); err != nil && (!ok || refusal.Field != c.field) {
			t.Errorf("%+v: %#v does not blame %s", c.change, err, c.field)
		}
	}
}

func TestImpossibleHierarchiesAreRefused(t *testing.T) {
	var many []string
	for i := range policies.MaxDeclaredPurposes + 1 {
		many = append(many, fmt.Sprint("p", i))
	}
	for want, specs := range map[string][]string{
		"a is under b, which is under c, which is under a": {"a<b", "b<c", "c<a"},
		"a is under a/b, which is under a":                 {"a<a/b", "a/b"},
		"a is under a":                                     {"a<a"},
		`also under "b", which is not declared`:            {"a<b"},
		"declared twice":                                   {"a", "a"},
		"limit of 10000 purposes":                          many,
		"limit of 1000 also_under":                         {"a<" + strings.Join(many[:1001], ",")},
	} {
		_, err := policies.NewHierarchy(declarations(specs...))
		wantError(t, specs[0], err, want)
	}
}

func TestSettings(t *testing.T) {
	for steps, want := range map[string]policies.Settings{
		"":                                  {Mode: "hybrid"},
		"mode=Publish strict=TRUE":          {Mode: "publish", Strict: true},
		"prohibit_ancestors=true":           {Mode: "hybrid", ProhibitAncestors: true},
		"declared_only=true":                {Mode: "hybrid", DeclaredOnly: true},
		"allow_without_reservation=false":   {Mode: "hybrid", Strict: true},
		"use_tree_store=false":              {Mode: "hybrid"},
		"filter_hybrid=true mode=subscribe": {Mode: "subscribe"},
		"filter_hybrid=false":               {Mode: "publish"},
	} {
		if got := settingsAfter(t, strings.Fields(steps)...); got != want {
			t.Errorf("%s: %+v", steps, got)
		}
	}
	for _, c := range [][3]string{{"mode", "fast", "not one of"}, {"strict", "1", "true or false"},
		{"Strikt", "true", "no setting"}} {
		got, err := policies.DefaultSettings().With(c[0], c[1])
		wantError(t, c, err, c[2])
		if got != policies.DefaultSettings() {
			t.Errorf("%v changed the settings to %+v", c, got)
		}
	}
}

func TestHiveSwitchesChooseTheModeInAnyOrder(t *testing.T) {
	switches := []string{"filter_on_subscribe", "filter_on_publish", "filter_hybrid"}
	for on, want := range []policies.Mode{"subscribe", "publish", "hybrid"} {
		for _, order := range [][]int{{0, 1, 2}, {0, 2, 1}, {1, 0, 2}, {1, 2, 0}, {2, 0, 1}, {2, 1, 0}} {
			steps := []string{switches[(on+1)%3] + "=true"}
			for _, i := range order {
				steps = append(steps, fmt.Sprint(switches[i], "=", i == on))
			}
			if got := settingsAfter(t, steps...).Mode; got != want {
				t.Errorf("%v: %s", steps, got)
			}
		}
	}
}

func settingsAfter(t *testing.T, steps ...string) policies.Settings {
	t.Helper()
	s := snapshot()
	for _, step := range steps {
		key, value, _ := strings.Cut(step, "=")
		wantError(t, step, s.Check(set(key, value), policies.Limits{}), "")
		s = apply(s, set(key, value))
	}
	return s.Settings()
}

func TestPresubscriptionsBelongToTheirPrincipal(t *testing.T) {
	s := snapshot(presubscribe("c", "t/#", "a", "owner"), presubscribe("c", "u", "old", ""),
		presubscribe("c", "u", "b", ""))
	removed := apply(s, policies.Change{Kind: policies.Unpresubscribe, Client: "c", Filter: "u"})
	got := []policies.Purpose{
		s.PresubscribedPurpose("owner", "c", "t/#"), s.PresubscribedPurpose("other", "c", "t/#"),
		s.PresubscribedPurpose("owner", "c", "t/1"),
		s.PresubscribedPurpose("other", "c", "u"), s.PresubscribedPurpose("other", "d", "u"),
		removed.PresubscribedPurpose("other", "c", "u"),
	}
	if want := []policies.Purpose{"a", "", "", "b", "", ""}; !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
	if s.Counts().Presubscriptions != 2 || len(slices.Collect(removed.Presubscriptions())) != 1 {
		t.Errorf("counts %+v, then %+v", s.Counts(), removed.Counts())
	}
}

func TestCombinedAndAffected(t *testing.T) {
	s := snapshot(reserve("a/#", "p|x"), reserve("a/1", "q|y"), withdraw("a/2", "z"),
		expiring(reserve("#", "old|w"), 0))
	for got, want := range map[string]string{
		fmt.Sprint("combined a/1 ", s.Combined("a/1", now)): "{[p q] [w x y]}",
		fmt.Sprint("combined a/+ ", s.Combined("a/+", now)): "{[p] [w x]}",
		fmt.Sprint("affected a/1 ", s.Affected("a/1", now)): "{[p q] [w x y]}",
		fmt.Sprint("affected a/+ ", s.Affected("a/+", now)): "{[p] [w x y z]}",
		fmt.Sprint("affected # ", s.Affected("#", now)):     "{[] [w x y z]}",
	} {
		if !strings.HasSuffix(got, want) {
			t.Errorf("%s, want %s", got, want)
		}
	}
}
