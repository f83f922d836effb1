package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/controlplane/internal/input"
	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/precedence"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

const (
	mostViolations = 1000
	mostNamed      = 10 // how many things of one kind the warnings name
)

// NewPolicy is a whole policy.
type NewPolicy struct {
	Modules  map[string]string `json:"modules" doc:"Rego by file name."`
	Revision uint64            `json:"revision,omitempty" doc:"Ignored, so that what GET gave can be sent back. Use If-Match."`
}

func policyVersion(state *ledger.State) uint64 { return state.Rules.Revision }

func policyRecord(program *regopolicy.Program, modules map[string]string) store.Record {
	return store.Record{Change: policies.Change{Kind: policies.SetPolicy, Policy: program.Policy()}, Modules: modules}
}

// SetPolicy replaces the policy. Reservations that it objects to stay in force, and are listed.
func (s *Service) SetPolicy(ctx context.Context, w Write, in NewPolicy) (Result, error) {
	if len(in.Modules) == 0 {
		return Result{}, input.Invalid("modules",
			`modules must hold at least one file, as in {"modules": {"policy.rego": "package telos.policy"}}`)
	}
	program, err := regopolicy.Compile(ctx, in.Modules)
	if err != nil {
		return Result{}, compileFaults(err)
	}
	result, err := s.write(ctx, w, proposal{
		records: []store.Record{policyRecord(program, in.Modules)}, version: policyVersion,
	})
	if err != nil {
		return Result{}, err
	}
	result.Warnings = append(result.Warnings, s.overruledPolicy(in.Modules)...)
	result.Warnings = append(result.Warnings, program.Warnings()...)
	result.addViolations(ctx, program)
	result.warnOfMissingRoles()
	return result, nil
}

func compileFaults(err error) error {
	compile, ok := errors.AsType[*regopolicy.CompileError](err)
	if !ok {
		return err
	}
	faults := &input.Faults{Refusal: policies.Refuse(policies.Invalid, "%s", compile.Error()).At("modules")}
	for _, p := range compile.Problems {
		location := cmp.Or(p.File, "modules")
		if p.Line > 0 {
			location += fmt.Sprintf(":%d", p.Line)
		}
		faults.List = append(faults.List, input.Fault{
			Location: location, Message: p.Message, Field: "modules", File: p.File, Line: p.Line,
		})
	}
	return faults
}

// addViolations runs the refuse rules on the reservations there are. Who made them is not kept, so the rules see no
// principal.
func (r *Result) addViolations(ctx context.Context, program *regopolicy.Program) {
	ctx, cancel := context.WithTimeout(ctx, reportTime)
	defer cancel()
	unchecked := r.after.Counts().Reservations
	for reservation := range r.after.Reservations() {
		precedence.GiveWay()
		messages, err := program.Refuse(ctx, reservation, "")
		if ctx.Err() != nil || len(r.Violations) == mostViolations {
			r.warn("%d reservations were not checked against the refuse rules; the check ends after %s or "+
				"%d violations", unchecked, reportTime, mostViolations)
			break
		}
		if refusal, ok := errors.AsType[*policies.Refusal](err); ok {
			messages = []string{refusal.Message}
		} else if err != nil {
			messages = []string{"the refuse rules could not be run"}
		}
		unchecked--
		if len(messages) > 0 {
			r.Violations = append(r.Violations, Violation{Filter: reservation.Filter, Messages: messages})
		}
	}
	slices.SortFunc(r.Violations, func(a, b Violation) int { return cmp.Compare(a.Filter, b.Filter) })
	for i, v := range r.Violations {
		if i == mostNamed {
			r.warn("%d more reservations break the refuse rules; see violations", len(r.Violations)-i)
			break
		}
		r.warn("the reservation on %.120q stays in force but breaks this policy: %s", v.Filter,
			strings.Join(v.Messages, "; "))
	}
}

func (r *Result) warnOfMissingRoles() {
	var missing []string
	for principal := range r.after.Principals() {
		for _, role := range principal.Roles {
			if _, ok := r.after.Policy().Roles[role]; !ok && len(missing) < mostNamed &&
				!slices.Contains(missing, role) {
				missing = append(missing, role)
			}
		}
	}
	slices.Sort(missing)
	for _, role := range missing {
		r.warn("principals have the role %q, which is not in this policy and so grants nothing", role)
	}
}

// AtRevision names a revision, or none.
type AtRevision struct {
	Revision uint64 `json:"revision,omitempty" query:"revision"`
}

// Policy returns the policy in force at a revision, or now.
func (s *Service) Policy(ctx context.Context, at AtRevision) (PolicySource, error) {
	switch state := s.Ledger.State(); {
	case at.Revision > state.Revision():
		return PolicySource{}, ledger.NoSuchRevision(at.Revision, state)
	case at.Revision == 0 || at.Revision >= state.Rules.Revision:
		return PolicySource{Revision: state.Rules.Revision, Modules: state.Rules.Modules}, nil
	}
	entry, found, err := s.Ledger.First(ctx, store.Query{
		Kind: policies.SetPolicy, Until: at.Revision, NewestFirst: true,
	})
	if err == nil && !found {
		err = policies.Refuse(policies.NotFound, "there was no policy at revision %d", at.Revision).At("revision")
	}
	return PolicySource{Revision: entry.Revision, Modules: entry.Record.Modules}, err
}

// RollBack sets again the policy of a revision or, given none, the one before the current.
func (s *Service) RollBack(ctx context.Context, w Write, to AtRevision) (Result, error) {
	if to.Revision == 0 {
		current := s.Ledger.State().Rules.Revision
		if current <= 1 {
			return Result{}, policies.Refuse(policies.NotFound, "there is no earlier policy").At("revision")
		}
		to.Revision = current - 1
		if w.IfMatch == nil {
			w.IfMatch = &Precondition{Revisions: []uint64{current}}
		}
	}
	old, err := s.Policy(ctx, to)
	if err != nil {
		return Result{}, err
	}
	return s.SetPolicy(ctx, w, NewPolicy{Modules: old.Modules})
}

// Purposes lists the declared purposes by name, all on one page unless a limit is given.
func (s *Service) Purposes(state *ledger.State, p Paging) (Page[PurposeView], error) {
	h := state.Policy().Hierarchy
	p.Limit = cmp.Or(p.Limit, policies.MaxDeclaredPurposes)
	page, err := pageOf(p, slices.Values(h.Declarations()), func(d policies.Declaration) string {
		return string(d.Name)
	}, nil)
	return mapPage(page, func(d policies.Declaration) PurposeView {
		return PurposeView{
			Declaration: d,
			Parents:     append([]policies.Purpose{}, d.Parents()...),
			Ancestors:   append([]policies.Purpose{}, h.Ancestors(d.Name)...),
		}
	}), err
}
