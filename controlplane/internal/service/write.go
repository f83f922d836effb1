package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/identity"
	"github.com/telos-mqtt/telos/controlplane/internal/impact"
	"github.com/telos-mqtt/telos/controlplane/internal/input"
	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/policies"
)

const (
	mostWarnings = 100
	// reportTime bounds each report on a write: its warnings, its impact, and the reservations it breaks.
	reportTime = 10 * time.Second
)

// Write says who asks for a change over REST, and on what terms.
type Write struct {
	Caller  identity.Caller
	IfMatch *Precondition // nil if there is none
	DryRun  bool
}

// Precondition asks that what is written has not changed since one of Revisions or, with Any, that it exists.
type Precondition struct {
	Any       bool
	Revisions []uint64
}

// Result is the answer to a Write.
type Result struct {
	restapi.Result

	after *ledger.State
}

func (r *Result) warn(format string, args ...any) {
	r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
}

// proposal is one revision that somebody asks for.
type proposal struct {
	records []store.Record
	rows    []int // where each record stands in the file it came from, if any
	// authorize refuses what the sender may not do.
	authorize func(*ledger.State, policies.Change) error
	// version gives the revision that last changed what is written, or 0 if it does not exist.
	version func(*ledger.State) uint64
	// finish, if set, returns the records to commit in place of records. It runs under the write lock.
	finish func(*ledger.State) ([]store.Record, error)
}

func one(c policies.Change) []store.Record { return []store.Record{{Change: c}} }

// changeList is the changes of one revision. Those of an import are too many to hold as a slice.
type changeList struct {
	count int
	at    func(i int) policies.Change
}

func listOf(records []store.Record) changeList {
	return changeList{len(records), func(i int) policies.Change { return records[i].Change }}
}

// each runs check on every record, and names the rows that fail it.
func (p *proposal) each(check func(policies.Change) error) error {
	faults := input.RowFaults{Unit: "row"}
	for i := range p.records {
		err := check(p.records[i].Change)
		if p.rows == nil && err != nil {
			return err
		}
		if p.rows != nil && !faults.Add(p.rows[i], err) {
			break
		}
	}
	return faults.Err()
}

var errPolicyChanged = errors.New("the policy changed")

// propose checks a change against the sender's rights, the limits and the refuse rules, and then commits it. Every
// change from a user goes this way. The refuse rules see principal as the sender.
func (s *Service) propose(
	ctx context.Context, origin store.Origin, principal string, p proposal, dryRun bool,
) (ledger.Outcome, error) {
	check := func(state *ledger.State, c policies.Change) error {
		if err := p.authorize(state, c); err != nil {
			return err
		}
		return state.Check(c, s.Limits)
	}
	reserves := slices.ContainsFunc(p.records, func(r store.Record) bool { return r.Kind == policies.Reserve })
	if err := s.Ledger.Current(ctx); err != nil {
		return ledger.Outcome{}, err
	}
	for {
		// Users' Rego runs outside the write lock, so that it can never hold up a withdrawal.
		seen := s.Ledger.State()
		err := p.each(func(c policies.Change) error {
			if err := check(seen, c); err != nil {
				return err
			}
			return s.runRefuseRules(ctx, seen.Rules, c, principal)
		})
		if err != nil {
			return ledger.Outcome{}, err
		}
		request := ledger.Request{Origin: origin, Plan: func(state *ledger.State) ([]store.Record, error) {
			if reserves && state.Rules.Revision != seen.Rules.Revision {
				return nil, errPolicyChanged
			}
			if err := p.each(func(c policies.Change) error { return check(state, c) }); err != nil {
				return nil, err
			}
			if p.finish != nil {
				return p.finish(state)
			}
			return p.records, nil
		}}
		request.Patient = reserves && len(p.records) == 1
		var outcome ledger.Outcome
		if dryRun {
			outcome, err = s.Ledger.Preview(request)
		} else {
			outcome, err = s.Ledger.Commit(ctx, request)
		}
		if !errors.Is(err, errPolicyChanged) {
			return outcome, err
		}
	}
}

func (s *Service) runRefuseRules(ctx context.Context, rules *ledger.Rules, c policies.Change, principal string) error {
	if c.Kind != policies.Reserve {
		return nil
	}
	program, err := rules.Program(ctx)
	if err != nil {
		s.Log.Error("the stored policy does not compile", "revision", rules.Revision, "error", err)
		return policies.Refuse(policies.Unavailable,
			"the policy in force cannot be compiled, so its refuse rules cannot run; upload it again")
	}
	r := policies.Reservation{
		Filter: c.Filter, Terms: policies.Terms{Allow: c.Allow, Prohibit: c.Prohibit}, ExpiresAt: c.ExpiresAt,
		Note: c.Note,
	}
	messages, err := program.Refuse(ctx, r, principal)
	if err == nil && len(messages) > 0 {
		return policies.Refuse(policies.Forbidden, "the policy refuses this reservation: %s",
			strings.Join(messages, "; "))
	}
	return err
}

// write carries out a proposal that came over REST.
func (s *Service) write(ctx context.Context, w Write, p proposal) (Result, error) {
	p.authorize = w.authorize
	finish := p.finish
	p.finish = func(state *ledger.State) ([]store.Record, error) {
		if err := w.admit(state, p.version(state)); err != nil {
			return nil, err
		}
		if finish != nil {
			return finish(state)
		}
		return p.records, nil
	}
	outcome, err := s.propose(ctx, store.Origin{Author: w.Caller.Name, Via: store.ViaREST}, w.Caller.Name, p, w.DryRun)
	if err != nil {
		return Result{}, err
	}
	return s.answer(ctx, w, outcome, listOf(p.records)), nil
}

func (w Write) authorize(_ *ledger.State, c policies.Change) error {
	if !w.Caller.Covers(c.Filter) {
		return policies.Refuse(policies.Forbidden, "this token's filters do not cover all of %.120q", c.Filter).
			At("filter")
	}
	return nil
}

// admit refuses a write whose token or precondition does not hold in state. version is as in a proposal.
func (w Write) admit(state *ledger.State, version uint64) error {
	return cmp.Or(w.Caller.CheckIn(state), w.IfMatch.check(state, version))
}

func (s *Service) answer(ctx context.Context, w Write, outcome ledger.Outcome, changes changeList) Result {
	result := Result{Result: restapi.Result{Receipt: receipt(outcome, changes)}, after: outcome.After}
	result.Warnings = slices.Insert(result.Warnings, 0, s.nearMissWarnings(ctx, outcome, changes, w.Caller.Covers)...)
	if w.DryRun {
		result.Revision, result.DryRun = outcome.Before.Revision(), true
		s.addImpact(ctx, &result, outcome, changes)
	}
	return result
}

// check refuses a write whose object has changed since the given revision. If the object does not exist, only the
// latest revision passes, because the object may have been removed after any earlier one.
func (p *Precondition) check(state *ledger.State, version uint64) error {
	latest := state.Revision()
	switch {
	case p == nil, p.Any && version != 0, slices.Contains(p.Revisions, latest):
		return nil
	case version == 0:
		return policies.Refuse(policies.Conflict,
			"If-Match does not hold: this does not exist, and the latest revision is %d", latest).At("If-Match")
	case slices.ContainsFunc(p.Revisions, func(seen uint64) bool { return version <= seen && seen <= latest }):
		return nil
	}
	return policies.Refuse(policies.Conflict, "If-Match does not hold: this last changed at revision %d; read it again",
		version).At("If-Match")
}

func receipt(outcome ledger.Outcome, changes changeList) policies.Receipt {
	r := policies.Receipt{Revision: outcome.After.Revision(), Warnings: []string{}}
	now := time.Now()
	for i := range changes.count {
		if len(r.Warnings) >= mostWarnings || time.Since(now) > reportTime {
			r.Warnings = append(r.Warnings, fmt.Sprintf("the last %d of %d rows were not looked at for warnings",
				changes.count-i, changes.count))
			break
		}
		for _, warning := range outcome.After.Warnings(changes.at(i), now) {
			if !slices.Contains(r.Warnings, warning) {
				r.Warnings = append(r.Warnings, warning)
			}
		}
	}
	local := policies.Identity{Local: true}
	switch was, is := outcome.Before.Rights(local, "").MayConnect(), outcome.After.Rights(local, "").MayConnect(); {
	case was && !is:
		r.Warnings = append(r.Warnings, "a principal now exists, so anonymous MQTT clients are no longer let in")
	case is && !was:
		r.Warnings = append(r.Warnings, "no principal is left, so anonymous MQTT clients on loopback are let in again")
	}
	return r
}

func (s *Service) addImpact(ctx context.Context, result *Result, outcome ledger.Outcome, changes changeList) {
	var within []policies.Filter
	if changes.count == 1 && changes.at(0).Filter != "" && changes.at(0).Client == "" {
		within = []policies.Filter{changes.at(0).Filter}
	}
	ctx, cancel := context.WithTimeout(ctx, reportTime)
	defer cancel()
	result.Impact = impact.Between(ctx, outcome.Before.Snapshot, outcome.After.Snapshot, within,
		s.clients(), time.Now())
	if ctx.Err() != nil {
		result.warn("the impact is incomplete: working it out took more than %s", reportTime)
	}
}
