package audit

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

// moment is what was in force at one revision, going by the change log alone:
// neither the stored state nor the broker's snapshot, which are what is being checked.
type moment struct {
	*policies.Snapshot
	made  time.Time
	rules *ledger.Rules
}

func origin() moment {
	return moment{Snapshot: policies.NewSnapshot(policies.Options{NoCache: true}), rules: &ledger.Rules{}}
}

// advance returns the moment of a revision that is not before m's.
func (m moment) advance(ctx context.Context, book *ledger.Ledger, revision uint64) (moment, error) {
	const chunk = 16384 // changes that share their copying
	if revision == m.Revision() {
		return m, nil
	}
	var changes []policies.Change
	err := book.Entries(ctx, store.Query{Since: m.Revision(), Until: revision}, func(e store.Entry) bool {
		if m.made = e.At; e.Record.Kind == policies.SetPolicy {
			m.rules = &ledger.Rules{Revision: e.Revision, Modules: e.Record.Modules}
		}
		if changes = append(changes, e.Record.Change); len(changes) == chunk {
			m.Snapshot, changes = m.Apply(e.Revision, changes...), changes[:0]
		}
		return true
	})
	m.Snapshot = m.Apply(revision, changes...)
	return m, err
}

// docket is all that bears on one topic.
type docket struct {
	key      string // equal for dockets that decide alike
	changes  []policies.Change
	expiries []time.Time
}

// docketOf tries every filter, and so does not depend on the index that the broker decides by.
func (m moment) docketOf(topic string) *docket {
	var (
		d     docket
		parts []string
	)
	for r := range m.Reservations() {
		if r.Filter.Matches(topic) {
			d.changes = append(d.changes, policies.Change{Kind: policies.Reserve, Filter: r.Filter, Allow: r.Allow, Prohibit: r.Prohibit, ExpiresAt: r.ExpiresAt})
			d.expiries, parts = append(d.expiries, r.ExpiresAt), append(parts, fmt.Sprintf("r%d%q", r.Revision, r.Filter))
		}
	}
	for w := range m.Withdrawals() {
		if w.Filter.Matches(topic) {
			d.changes = append(d.changes, policies.Change{Kind: policies.Withdraw, Filter: w.Filter, Purposes: w.Purposes})
			parts = append(parts, fmt.Sprintf("w%d%q", w.Revision, w.Filter))
		}
	}
	slices.Sort(parts)
	d.key = fmt.Sprint(m.rules.Revision, m.Settings(), strings.Join(parts, ""))
	return &d
}

// question is what OPA's answer depends on.
type question struct {
	docket, topic string
	purpose       policies.Purpose
	expired       int // of the docket's reservations
}

// judge asks OPA, and remembers its answers within bounds.
type judge struct {
	moment
	dockets  map[string]*docket // of this moment, by topic
	oracles  map[string]*regopolicy.Oracle
	verdicts map[question]policies.Verdict
}

func newJudge() *judge {
	return &judge{origin(), map[string]*docket{}, map[string]*regopolicy.Oracle{}, map[question]policies.Verdict{}}
}

func (j *judge) moveTo(m moment) {
	if m.Snapshot != j.Snapshot {
		j.moment, j.dockets = m, map[string]*docket{}
	}
}

func remembered[K comparable, V any](memory map[K]V, most int, key K, find func() (V, error)) (V, error) {
	if value, known := memory[key]; known {
		return value, nil
	}
	if len(memory) >= most {
		clear(memory)
	}
	value, err := find()
	if err == nil {
		memory[key] = value
	}
	return value, err
}

func (j *judge) decide(ctx context.Context, topic string, purpose policies.Purpose, at time.Time) (policies.Verdict, error) {
	const mostAnswers, mostOracles = 100_000, 64
	d, _ := remembered(j.dockets, mostAnswers, topic, func() (*docket, error) { return j.docketOf(topic), nil })
	q := question{docket: d.key, topic: topic, purpose: purpose}
	for _, expiry := range d.expiries {
		if !at.Before(expiry) {
			q.expired++
		}
	}
	return remembered(j.verdicts, mostAnswers, q, func() (policies.Verdict, error) {
		oracle, err := remembered(j.oracles, mostOracles, d.key, func() (*regopolicy.Oracle, error) { return j.newOracle(ctx, d) })
		if err != nil {
			return policies.Verdict{}, err
		}
		return oracle.Decide(ctx, topic, purpose, at)
	})
}

// newOracle takes the purposes from the revision's Rego, compiled afresh.
func (j *judge) newOracle(ctx context.Context, d *docket) (*regopolicy.Oracle, error) {
	s := origin().WithSettings(j.Settings())
	if j.rules.Revision != 0 {
		program, err := j.rules.Program(ctx)
		if err != nil {
			return nil, fmt.Errorf("the policy of revision %d: %w", j.rules.Revision, err)
		}
		s = s.Apply(j.Revision(), policies.Change{Kind: policies.SetPolicy, Policy: program.Policy()})
	}
	return regopolicy.NewOracle(ctx, nil, s.Apply(j.Revision(), d.changes...))
}
