package policies_test

import (
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

var now = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

// indexes are the ways to hold reservations, which must all decide alike.
var indexes = map[string]policies.Options{
	"tree with cache": {},
	"tree":            {NoCache: true},
	"flat with cache": {Flat: true},
	"flat":            {Flat: true, NoCache: true},
}

func purposes(list string) (all []policies.Purpose) {
	for _, name := range strings.FieldsFunc(list, func(r rune) bool { return r == ',' }) {
		all = append(all, policies.Purpose(name))
	}
	return all
}

// reserve takes terms as the paper writes them: "a,b|a/x".
func reserve(filter policies.Filter, terms string) policies.Change {
	allow, prohibit, _ := strings.Cut(terms, "|")
	return policies.Change{Kind: policies.Reserve, Filter: filter, Allow: purposes(allow), Prohibit: purposes(prohibit)}
}

func expiring(c policies.Change, after time.Duration) policies.Change {
	c.ExpiresAt = now.Add(after)
	return c
}

func unreserve(filter policies.Filter) policies.Change {
	return policies.Change{Kind: policies.Unreserve, Filter: filter}
}

func withdraw(filter policies.Filter, list string) policies.Change {
	return policies.Change{Kind: policies.Withdraw, Filter: filter, Purposes: purposes(list)}
}

func lift(filter policies.Filter, list string) policies.Change {
	return policies.Change{Kind: policies.Lift, Filter: filter, Purposes: purposes(list)}
}

func set(key, value string) policies.Change {
	return policies.Change{Kind: policies.SetSetting, Key: key, Value: value}
}

// declarations takes "name" or "name<parent,parent".
func declarations(specs ...string) (all []policies.Declaration) {
	for _, spec := range specs {
		name, parents, _ := strings.Cut(spec, "<")
		all = append(all, policies.Declaration{Name: policies.Purpose(name), AlsoUnder: purposes(parents)})
	}
	return all
}

func declare(tb testing.TB, specs ...string) policies.Change {
	tb.Helper()
	hierarchy, err := policies.NewHierarchy(declarations(specs...))
	if err != nil {
		tb.Fatal(err)
	}
	return policies.Change{Kind: policies.SetPolicy, Policy: &policies.Policy{Hierarchy: hierarchy}}
}

// apply gives each change a revision of its own.
func apply(s *policies.Snapshot, changes ...policies.Change) *policies.Snapshot {
	for _, c := range changes {
		s = s.Apply(s.Revision()+1, c)
	}
	return s
}

func snapshot(changes ...policies.Change) *policies.Snapshot {
	return apply(policies.NewSnapshot(policies.Options{NoCache: true}), changes...)
}

// wantError checks that err holds text or, if text is empty, that there is no error.
func wantError(t *testing.T, what any, err error, text string) {
	t.Helper()
	if (err == nil) != (text == "") || err != nil && !strings.Contains(err.Error(), text) {
		t.Errorf("%+v: got error %v, want %q", what, err, text)
	}
}
