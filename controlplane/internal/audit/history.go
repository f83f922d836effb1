package audit

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"sort"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

// history is what was in force at every revision, going by the change log alone: neither the stored state nor the
// broker's snapshot and index, which are what is being checked. Looking up one revision costs the same as any other.
//
// A step counts the log's entries, since the order within a revision matters too.
type history struct {
	calendar
	filterIndex
	ends       []int            // by revision, the step of its last entry
	touched    []*filterHistory // by step, what its entry changed: a filter, everyFilter or nil
	clears     timeline[struct{}]
	settings   timeline[policies.Settings]
	rules      timeline[*ledger.Rules]
	principals map[string]timeline[[]string] // their roles
	policies   map[*ledger.Rules]*policies.Policy
}

// everyFilter stands for a change that may bear on any topic.
var everyFilter = &filterHistory{}

type filterHistory struct {
	filter   policies.Filter
	versions timeline[filterVersion]
}

type filterVersion struct {
	terms     *policies.Terms // nil if not reserved
	expires   time.Time
	withdrawn []policies.Purpose
}

// timeline is the values that one thing has had, oldest first.
type timeline[T any] []dated[T]

type dated[T any] struct {
	step  int
	value T
}

// at returns the value after a step, or the zero one.
func (t timeline[T]) at(step int) dated[T] {
	later := sort.Search(len(t), func(i int) bool { return t[i].step > step })
	if later == 0 {
		return dated[T]{}
	}
	return t[later-1]
}

// historyReader builds a history.
type historyReader struct {
	*history
	terms map[string]*policies.Terms // a fleet has many filters and few kinds of consent
}

// readHistory takes the whole change log, oldest first.
func readHistory(changes iter.Seq2[store.Entry, error], progress Progress) (*history, error) {
	h := &history{
		calendar: newCalendar(), ends: []int{0}, touched: []*filterHistory{nil},
		settings:   timeline[policies.Settings]{{0, policies.DefaultSettings()}},
		rules:      timeline[*ledger.Rules]{{0, &ledger.Rules{}}},
		principals: map[string]timeline[[]string]{}, policies: map[*ledger.Rules]*policies.Policy{},
	}
	h.byFilter = map[policies.Filter]*filterHistory{}
	reader := historyReader{h, map[string]*policies.Terms{}}
	for e, err := range changes {
		switch latest := h.latest(); {
		case err != nil:
			return nil, err
		case e.Revision == latest+1:
			h.ends = append(h.ends, 0)
		case e.Revision != latest || latest == 0:
			return nil, policies.Refuse(policies.Conflict,
				"the change log goes from revision %d to %d, and replay needs all of it in order", latest, e.Revision)
		}
		step := len(h.touched)
		h.ends[e.Revision], h.touched = step, append(h.touched, reader.add(step, &e))
		h.note(&e)
		progress(0) // no row yet, but whoever waits sees that it goes on
	}
	h.finish()
	h.seal()
	return h, nil
}

// add returns what e touches.
func (h historyReader) add(step int, e *store.Entry) *filterHistory {
	switch c := &e.Record.Change; c.Kind {
	case policies.Reserve, policies.Unreserve, policies.Withdraw, policies.Lift:
		return h.addToFilter(step, c)
	case policies.SetPolicy:
		h.rules = append(h.rules, dated[*ledger.Rules]{step,
			&ledger.Rules{Revision: e.Revision, Modules: e.Record.Modules}})
	case policies.SetSetting:
		// On an error they are unchanged, as in the broker.
		settings, _ := h.settings.at(step).value.With(c.Key, c.Value)
		h.settings = append(h.settings, dated[policies.Settings]{step, settings})
	case policies.Clear:
		h.clears = append(h.clears, dated[struct{}]{step: step})
	case policies.PutPrincipal:
		h.principals[c.Principal] = append(h.principals[c.Principal], dated[[]string]{step, c.Roles})
		return nil
	case policies.DeletePrincipal:
		h.principals[c.Principal] = append(h.principals[c.Principal], dated[[]string]{step: step})
		return nil
	default:
		return nil
	}
	return everyFilter
}

func (h historyReader) addToFilter(step int, c *policies.Change) *filterHistory {
	f := h.byFilter[c.Filter]
	if f == nil {
		f = &filterHistory{filter: c.Filter}
		h.byFilter[c.Filter] = f
	}
	v := h.version(f, step)
	switch c.Kind {
	case policies.Reserve:
		key := fmt.Sprintf("%q%q", c.Allow, c.Prohibit)
		if h.terms[key] == nil {
			h.terms[key] = &policies.Terms{Allow: c.Allow, Prohibit: c.Prohibit}
		}
		v.terms, v.expires = h.terms[key], c.ExpiresAt.Truncate(time.Microsecond)
	case policies.Unreserve:
		v.terms = nil
	case policies.Withdraw:
		v.withdrawn = slices.Compact(slices.Sorted(slices.Values(slices.Concat(v.withdrawn, c.Purposes))))
	default:
		lifted := func(p policies.Purpose) bool { return len(c.Purposes) == 0 || slices.Contains(c.Purposes, p) }
		v.withdrawn = slices.DeleteFunc(slices.Clone(v.withdrawn), lifted)
	}
	f.versions = append(f.versions, dated[filterVersion]{step, v})
	return f
}

func (h *history) latest() uint64 { return uint64(len(h.ends) - 1) }

func (h *history) version(f *filterHistory, step int) filterVersion {
	v := f.versions.at(step)
	if v.step < h.clears.at(step).step {
		return filterVersion{}
	}
	return v.value
}

func (h *history) rolesOf(principal string, revision uint64) []string {
	return h.principals[principal].at(h.ends[revision]).value
}

// load sets m to a revision at a time, with what bears on a topic. It reuses m's lists.
func (h *history) load(
	ctx context.Context, m *regopolicy.Moment, revision uint64, at time.Time, topic string,
) (err error) {
	step := h.ends[revision]
	m.At, m.Settings = at, h.settings.at(step).value
	m.Reservations, m.Withdrawals = m.Reservations[:0], m.Withdrawals[:0]
	h.matching(topic, func(f *filterHistory) {
		v := h.version(f, step)
		if v.terms != nil {
			m.Reservations = append(m.Reservations,
				policies.Reservation{Filter: f.filter, Terms: *v.terms, ExpiresAt: v.expires})
		}
		if len(v.withdrawn) > 0 {
			m.Withdrawals = append(m.Withdrawals, policies.Withdrawal{Filter: f.filter, Purposes: v.withdrawn})
		}
	})
	m.Policy, err = h.policy(ctx, h.rules.at(step).value)
	return err
}

// policy takes the purposes and roles from the Rego, compiled afresh.
func (h *history) policy(ctx context.Context, rules *ledger.Rules) (*policies.Policy, error) {
	if h.policies[rules] != nil {
		return h.policies[rules], nil
	}
	policy := &policies.Policy{Hierarchy: &policies.Hierarchy{}}
	if rules.Revision != 0 {
		program, err := rules.Program(ctx)
		if err != nil {
			return nil, fmt.Errorf("the policy of revision %d: %w", rules.Revision, err)
		}
		policy = program.Policy()
	}
	h.policies[rules] = policy
	return policy, nil
}
