package command

import (
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/policies"
)

var standard = Parser{Syntax: Syntax{}.WithDefaults()}

type purposes = []policies.Purpose

func change(c policies.Change) Command { return Command{Change: c} }

func TestPublish(t *testing.T) {
	for topic, want := range map[string]Command{
		"!RESERVE/home/HASH{a,b|a/x}": change(policies.Change{
			Kind: policies.Reserve, Filter: "home/#", Allow: purposes{"a", "b"}, Prohibit: purposes{"a/x"},
		}),
		"!RESERVE/+/SURPLUS/#{ A , b }": change(policies.Change{
			Kind: policies.Reserve, Filter: "+/SURPLUS/#", Allow: purposes{"a", "b"},
		}),
		"!RESERVE/h{|*}": change(policies.Change{
			Kind: policies.Reserve, Filter: "h", Prohibit: purposes{"*"},
		}),
		"!RESERVE/h{|}":          change(policies.Change{Kind: policies.Reserve, Filter: "h"}),
		"!RESERVE/h{ | }":        change(policies.Change{Kind: policies.Reserve, Filter: "h"}),
		"!RESERVE//h/{|}":        change(policies.Change{Kind: policies.Reserve, Filter: "/h/"}),
		"!RESERVE/{guid}/PLUS{}": change(policies.Change{Kind: policies.Unreserve, Filter: "{guid}/+"}),
		"!PBAC/WITHDRAW/h/HASH{a,b}": change(policies.Change{
			Kind: policies.Withdraw, Filter: "h/#", Purposes: purposes{"a", "b"},
		}),
		"!PBAC/PRESUB/c7/h/HASH{a/b}": change(policies.Change{
			Kind: policies.Presubscribe, Client: "c7", Filter: "h/#", Purpose: "a/b",
		}),
		"!PBAC/PRESUB/PLUS/h{}": change(policies.Change{
			Kind: policies.Unpresubscribe, Client: "PLUS", Filter: "h",
		}),
		"!PBAC/SET/strict":  change(policies.Change{Kind: policies.SetSetting, Key: "strict"}),
		"!PBAC/CRES/h/PLUS": {Kind: Combined, Filter: "h/+"},
		"!PBAC/ARES/HASH":   {Kind: Affected, Filter: "#"},
		"!PBAC/ERASED/12":   {Kind: Erased, Erasure: "12"},
		"!AIP/h/x{a|a/x}": {
			Kind: Narrowed, Topic: "h/x", Terms: policies.Terms{Allow: purposes{"a"}, Prohibit: purposes{"a/x"}},
		},
	} {
		if got, err := standard.Publish(topic); !standard.IsCommand(topic) || err != nil ||
			!reflect.DeepEqual(got, want) {
			t.Errorf("%s gives %+v, %v; want %+v", topic, got, err, want)
		}
	}
}

func TestMalformedPublishNamesItsCause(t *testing.T) {
	for topic, want := range map[string]string{
		"!RESERVE":              "must end with its purposes",
		"!RESERVE/h":            "must end with its purposes",
		"!RESERVE/h{a}x":        "must end with its purposes",
		"!RESERVE{a}":           "cannot be empty",
		"!RESERVE/h{ }":         "cannot be empty",
		"!RESERVE/h{a,}":        "cannot be empty",
		"!RESERVE/h{a|b|c}":     "stands twice",
		"!RESERVE/h{a}{b}":      "more than one pair",
		"!RESERVE/h{a/b}{c}":    "more than one pair",
		"!RESERVE/h{a{b}}":      "more than one pair",
		"!RESERVE/HASH/h{a}":    "must be the last level",
		"!RESERVE/h#{a}":        "whole level",
		"!RESERVE/h{|m/#}":      "holds a wildcard",
		"!AIP/h{}":              "needs the purposes",
		"!AIP/h/HASH{a}":        "holds a wildcard",
		"!AIP/!REPLY{a}":        "another command",
		"!PBAC/WITHDRAW/h{}":    "one list of purposes",
		"!PBAC/WITHDRAW/h{|a}":  "one list of purposes",
		"!PBAC/WITHDRAWAL/h{a}": "unknown command",
		"!PBAC/PRESUB/h{a/b}":   "<client id>",
		"!PBAC/PRESUB/c/h{a,b}": "exactly one purpose",
		"!PBAC/PRESUB/c/h{*}":   "cannot be an access purpose",
		"!PBAC/CLEAR":           "--hivepbac-compat",
		"!AP/h{a}":              "for subscribing",
		"!REPLY":                "for subscribing",
	} {
		if _, err := standard.Publish(topic); !standard.IsCommand(topic) || err == nil ||
			!strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want %q in it", topic, err, want)
		}
	}
}

func TestOtherTopicsAreOrdinary(t *testing.T) {
	for _, topic := range []string{"!", "!RESERVED/h{a}", "!APPLE", "!REPLY/x", "h/!RESERVE/x{a}", "!reserve/h{a}"} {
		if standard.IsCommand(topic) {
			t.Errorf("%s is taken for a command", topic)
		}
	}
}

func TestSubscribe(t *testing.T) {
	for _, c := range []struct {
		filter, property string
		want             Subscription
		problem          string
	}{
		{filter: "h/PLUS", want: Subscription{Filter: "h/PLUS"}},
		{filter: "h/+", property: "A", want: Subscription{Filter: "h/+", Purpose: "a"}},
		{filter: "!AP/h/PLUS/p{a}", property: "a", want: Subscription{Filter: "h/+/p", Purpose: "a"}},
		{filter: "$share/g/!AP/h/#{a}", want: Subscription{Group: "g", Filter: "h/#", Purpose: "a"}},
		{filter: "!AP/$share/g/h/HASH{a}", want: Subscription{Group: "g", Filter: "h/#", Purpose: "a"}},
		{filter: "!REPLY", property: "a", want: Subscription{Channel: Replies, Filter: "!REPLY"}},
		{filter: "!AP/h{a}", property: "b", problem: "exactly one purpose"},
		{filter: "!AP/h{}", problem: "cannot be empty"},
		{filter: "!AP/h", problem: "must end with"},
		{filter: "$share//x", problem: "$share/<group>/<filter>"},
		{filter: "$share/g", problem: "$share/<group>/<filter>"},
		{filter: "$share/g/!AP/$share/h/x{a}", problem: "stand once"},
		{filter: "$share/g/!REPLY", problem: "each client's own"},
	} {
		got, err := standard.Subscribe(c.filter, strings.Fields(c.property))
		if c.problem == "" && (err != nil || got != c.want) ||
			c.problem != "" && (err == nil || !strings.Contains(err.Error(), c.problem)) {
			t.Errorf("%+v gives %+v, %v", c, got, err)
		}
	}
	for _, filter := range []string{"h/+", "!AP/h/PLUS{any}", "!AP/h/+{}", "!AP/h/PLUS"} {
		if got, err := standard.Unsubscribe(filter); err != nil || got.Filter != "h/+" {
			t.Errorf("unsubscribing from %s gives %+v, %v", filter, got, err)
		}
	}
}

func TestOtherSyntax(t *testing.T) {
	p := Parser{
		Syntax: Syntax{Reserve: "@R", Hash: "ALL", Open: "<<", Close: ">>", List: ";", Prohibit: "~"}.WithDefaults(),
		Compat: true,
	}
	want := change(policies.Change{
		Kind: policies.Reserve, Filter: "HASH/#", Allow: purposes{"a", "b"}, Prohibit: purposes{"c"},
	})
	if got, err := p.Publish("@R/HASH/ALL<<a;b~c>>"); p.Check() != nil || err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
	if got, _ := p.Publish("@R/h<<~>>"); got.Change.Kind != policies.Unreserve {
		t.Errorf("an empty pair of lists gives %+v in compatibility mode", got)
	}
	for _, ambiguous := range []Syntax{{AP: "!AIP"}, {Open: "}"}, {List: "||"}, {Hash: "#"}, {Reserve: "a/b"},
		{Reserve: "R{"}} {
		if ambiguous.WithDefaults().Check() == nil {
			t.Errorf("%+v is accepted", ambiguous)
		}
	}
}

func FuzzCommand(f *testing.F) {
	for _, seed := range []string{"!RESERVE/a/HASH{a,b|c}", "!AIP/a{b}", "!PBAC/PRESUB/c/a/+{b}", "!PBAC/WITHDRAW/a{b}",
		"$share/g/!AP/a/PLUS{b}"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		valid := func(filter policies.Filter, err error) {
			if _, safe := errors.AsType[*policies.Refusal](err); err != nil && !safe {
				t.Fatalf("%q gives an error that is not a Refusal: %v", text, err)
			}
			if _, bad := policies.ParseFilter(string(filter)); err == nil && filter != "" && bad != nil {
				t.Fatalf("%q gives the invalid filter %q", text, filter)
			}
		}
		sub, err := standard.Subscribe(text, nil)
		valid(sub.Filter, err)
		if err == nil {
			if again, err := standard.Unsubscribe(text); err != nil || again.Filter != sub.Filter ||
				again.Group != sub.Group {
				t.Fatalf("%q subscribes to %+v and unsubscribes from %+v, %v", text, sub, again, err)
			}
		}
		if !standard.IsCommand(text) {
			return
		}
		c, err := standard.Publish(text)
		valid(c.Change.Filter, err)
		if err == nil && c.Change.Kind == policies.Unreserve && !strings.HasSuffix(text, "{}") {
			t.Fatalf("%q removes a reservation", text)
		}
	})
}
