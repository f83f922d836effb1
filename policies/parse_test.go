package policies_test

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/unicode/norm"

	"github.com/telos-mqtt/telos/policies"
)

var (
	goodPurposes = map[string]policies.Purpose{
		" Marketing / Individualized\t": "marketing/individualized",
		"CAFE\u0301":                    "café",
		"Straße":                        "strasse",
		"ΟΔΟΣ":                          "οδοσ",
		"οδος":                          "οδοσ",
		"\u212Aelvin":                   "kelvin",
		"\u00a0fleet planning":          "fleet planning",
		"c++":                           "c++",
		" * ":                           "*",
	}
	badPurposes = map[string]string{
		" ": "cannot be empty", "a/": "empty level", "/a": "empty level", "a/ /b": "empty level",
		"a/*": "wildcard", "a/#": "wildcard", "+": "wildcard", "a,b": "separate purposes", "a|b": "separate purposes",
		"{a}":             "separate purposes",
		"market\u200bing": "invisible", "a\u00adb": "invisible", "a\x00": "invisible", "a\nb": "invisible",
		"a\ufe0f": "invisible", "\xff": "UTF-8",
		strings.Repeat("a", 513): "the limit is 512", strings.Repeat("a/", 16) + "a": "the limit is 16",
	}
	filterCases = map[string]string{
		"#": "", "+": "", "/": "", "a//+/#": "", "$SYS/#": "", " ": "", "": "cannot be empty", "a/#/b": "last level",
		"#/": "last level",
		"a#": "whole level", "a/+b": "whole level", "++": "whole level", "a\x00": "NUL", "\xff": "UTF-8",
		strings.Repeat("a", 65536): "the limit is 65535", strings.Repeat("/", 1024): "1025 levels",
	}
)

func TestParsePurpose(t *testing.T) {
	for text, want := range goodPurposes {
		if got, err := policies.ParsePurpose(text); got != want {
			t.Errorf("%q: got %q, %v; want %q", text, got, err, want)
		}
	}
	for text, want := range badPurposes {
		_, err := policies.ParsePurpose(text)
		wantError(t, text, err, want)
	}
	_, err := policies.ParseAccessPurpose(" *")
	wantError(t, "*", err, "cannot be an access purpose")
	if got, err := policies.ParsePurposes([]string{"b", "A", " B"}); !slices.Equal(got, purposes("b,a")) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestParseFilterAndTopic(t *testing.T) {
	for text, want := range filterCases {
		_, err := policies.ParseFilter(text)
		wantError(t, text, err, want)
	}
	for text, want := range map[string]string{"a//b": "", "$SYS": "", "": "empty", "a/+": "wildcard",
		"a#": "wildcard"} {
		wantError(t, text, policies.CheckTopic(text), want)
	}
	if got := policies.Unescape("PLUS/SURPLUS/hash/HASH", "HASH", "PLUS"); got != "+/SURPLUS/hash/#" {
		t.Errorf("got %q", got)
	}
}

func checkRefusal(t *testing.T, err error) {
	t.Helper()
	if refusal, ok := errors.AsType[*policies.Refusal](err); !ok || len(refusal.Message) > 2000 {
		t.Fatalf("not a short refusal: %v", err)
	}
}

func FuzzParsePurpose(f *testing.F) {
	for text := range goodPurposes {
		f.Add(text)
	}
	for text := range badPurposes {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		p, err := policies.ParsePurpose(text)
		if err != nil {
			checkRefusal(t, err)
			return
		}
		for _, spelling := range []string{string(p), " " + text + " ", norm.NFD.String(text), norm.NFC.String(text)} {
			if again, err := policies.ParsePurpose(spelling); again != p {
				t.Fatalf("%+q is %+q, but %+q is %+q, %v", text, p, spelling, again, err)
			}
		}
	})
}

func FuzzParseFilter(f *testing.F) {
	for text := range filterCases {
		f.Add(text[:min(len(text), 2000)], "a//b/c")
	}
	f.Fuzz(func(t *testing.T, text, topic string) {
		filter, err := policies.ParseFilter(text)
		if err != nil {
			checkRefusal(t, err)
			return
		}
		if !filter.Covers(filter) {
			t.Fatalf("%q does not cover itself", filter)
		}
		if policies.CheckTopic(topic) != nil {
			return
		}
		want := matches(filter, topic)
		if filter.Matches(topic) != want || filter.Covers(policies.Filter(topic)) != want ||
			snapshot(reserve(filter, "|")).Decide(topic, "p", now).Allowed == want {
			t.Fatalf("%q matching %q should be %v", filter, topic, want)
		}
	})
}
