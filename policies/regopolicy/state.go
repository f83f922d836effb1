package regopolicy

import (
	"embed"
	"maps"
	"math"
	"strings"
	"sync"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/open-policy-agent/opa/v1/ast"
	"golang.org/x/text/unicode/norm"

	"github.com/telos-mqtt/telos/policies"
)

//go:embed rego/decision.rego rego/delivery.rego rego/index.rego rego/purpose.rego rego/rights.rego rego/topic.rego
var ownFiles embed.FS

// ownRego returns Telos's own Rego by its path in a bundle.
func ownRego() map[string]string {
	files := map[string]string{}
	entries, _ := ownFiles.ReadDir("rego") // embedded, so neither call can fail
	for _, entry := range entries {
		source, _ := ownFiles.ReadFile("rego/" + entry.Name())
		files["telos/"+entry.Name()] = string(source)
	}
	return files
}

// withOwnRego returns modules and Telos's own. The colon keeps the names apart from any user's.
func withOwnRego(modules map[string]*ast.Module) map[string]*ast.Module {
	all := map[string]*ast.Module{}
	maps.Copy(all, modules)
	for name, source := range ownRego() {
		all[":"+name] = ast.MustParseModuleWithOpts(source, ast.ParserOptions{RegoVersion: ast.RegoV1})
	}
	return all
}

// state is data.telos.state, which decision.rego describes. Its JSON is read outside Telos.
type state struct {
	Version      int                                     `json:"version"`
	Revision     uint64                                  `json:"revision"`
	Settings     map[string]bool                         `json:"settings"`
	AlsoUnder    map[policies.Purpose][]policies.Purpose `json:"also_under"`
	Reservations map[policies.Filter]stateReservation    `json:"reservations"`
	Withdrawals  map[policies.Filter][]policies.Purpose  `json:"withdrawals"`
	Unicode      spellings                               `json:"unicode"`
	Index        stateIndex                              `json:"index"`
	Mode         policies.Mode                           `json:"mode"`
	Roles        map[string]policies.Role                `json:"roles,omitempty"`
	Principals   map[string][]string                     `json:"principals"`
}

type stateReservation struct {
	policies.Terms
	ExpiresAt string `json:"expires_at,omitempty"`
}

// spellings holds what the Rego needs to normalise a purpose as policies.ParsePurpose does.
type spellings struct {
	Folds    map[string]string `json:"folds"`
	Composed map[string]string `json:"composed"`
}

func newState(s *policies.Snapshot, policy *policies.Policy) *state {
	st := emptyState(s.Settings(), policy.Hierarchy)
	st.Revision, st.Roles = s.Revision(), policy.Roles
	for r := range s.Reservations() {
		st.reserve(r)
	}
	for w := range s.Withdrawals() {
		st.withdraw(w)
	}
	for p := range s.Principals() {
		st.Principals[p.Name] = p.Roles
	}
	st.Index = stateIndex{indexOf(st.Reservations), indexOf(st.Withdrawals)}
	return st
}

func emptyState(settings policies.Settings, hierarchy *policies.Hierarchy) *state {
	st := &state{
		Version:      1,
		Settings:     map[string]bool{"strict": settings.Strict, "prohibit_ancestors": settings.ProhibitAncestors},
		AlsoUnder:    map[policies.Purpose][]policies.Purpose{},
		Reservations: map[policies.Filter]stateReservation{},
		Withdrawals:  map[policies.Filter][]policies.Purpose{},
		Unicode:      spellings{Folds: folds(), Composed: map[string]string{}},
		Mode:         settings.Mode,
		Principals:   map[string][]string{},
	}
	for _, d := range hierarchy.Declarations() {
		st.Unicode.learn(d.Name)
		if len(d.AlsoUnder) > 0 {
			st.AlsoUnder[d.Name] = d.AlsoUnder
		}
	}
	return st
}

func (st *state) reserve(r policies.Reservation) {
	st.Reservations[r.Filter] = stateReservation{r.Terms, expiry(r.ExpiresAt)}
	st.Unicode.learn(r.Allow...)
	st.Unicode.learn(r.Prohibit...)
}

func (st *state) withdraw(w policies.Withdrawal) {
	st.Withdrawals[w.Filter] = w.Purposes
	st.Unicode.learn(w.Purposes...)
}

// expiry keeps t within the years that Rego can count in nanoseconds, 1678 to 2262.
func expiry(t time.Time) string {
	earliest, latest := time.Unix(0, math.MinInt64), time.Unix(0, math.MaxInt64)
	switch {
	case t.IsZero():
		return ""
	case t.Before(earliest):
		t = earliest
	case t.After(latest):
		t = latest
	}
	return timestamp(t)
}

func (s spellings) learn(purposes ...policies.Purpose) {
	for _, p := range purposes {
		if norm.NFD.IsNormalString(string(p)) {
			continue
		}
		for level := range strings.SplitSeq(string(p), "/") {
			if decomposed := norm.NFD.String(level); decomposed != level {
				s.Composed[decomposed] = level
			}
		}
	}
}

// folds maps each letter that lower case alone does not bring to its normal form to that form.
var folds = sync.OnceValue(func() map[string]string {
	const lastCased = 0x1FFFF
	table := map[string]string{}
	for r := rune(utf8.RuneSelf); r <= lastCased; r++ {
		if !unicode.In(r, unicode.Lower, unicode.Upper, unicode.Title) {
			continue
		}
		if normal, err := policies.ParsePurpose(string(r)); err == nil && string(normal) != string(unicode.ToLower(r)) {
			table[string(r)] = string(normal)
		}
	}
	return table
})
