package regopolicy

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// Program is a compiled policy. It is immutable and safe for concurrent use.
type Program struct {
	summary answer
	engine  *engine // nil if the policy runs in workers, which are given id and modules
	id      uint64
	modules map[string]string
}

var lastProgramID atomic.Uint64

// Compile checks and evaluates a policy, given as Rego by file name. If the
// policy is at fault the error is a *CompileError.
func Compile(ctx context.Context, modules map[string]string) (*Program, error) {
	summary, e, err := runOnce(ctx, opCompile, modules)
	if err != nil {
		return nil, err
	}
	p := &Program{summary: summary, engine: e, id: lastProgramID.Add(1)}
	p.modules, _ = decodeModules(modules) // runOnce has found no fault
	return p, nil
}

// runOnce carries out opCompile or opTest. It returns an engine unless a worker did it.
func runOnce(ctx context.Context, op string, modules map[string]string) (a answer, e *engine, err error) {
	modules, problems := decodeModules(modules)
	if len(problems) > 0 {
		return answer{}, nil, &CompileError{problems}
	}
	req := request{Op: op, Modules: modules}
	if workers := isolated.Load(); workers != nil {
		a, err = workers.once(ctx, req)
	} else {
		a, e = evaluate(ctx, req, nil)
	}
	err = cmp.Or(ctx.Err(), err)
	if err == nil && len(a.Problems) > 0 {
		err = &CompileError{tidy(a.Problems)}
	}
	return a, e, err
}

// Policy returns the purposes and roles.
func (p *Program) Policy() *policies.Policy { return p.summary.Policy }

// Warnings lists what is allowed but probably not meant, each as "file:line: message".
func (p *Program) Warnings() []string { return slices.Clone(p.summary.Warnings) }

// Refuse returns the messages of the refuse rules that r breaks, sorted. A
// rule that fails or passes a limit gives a *policies.Refusal. On any error
// the reservation must not be made.
func (p *Program) Refuse(ctx context.Context, r policies.Reservation, principal string) ([]string, error) {
	if !slices.Contains(p.summary.Rules, ruleRefuse) {
		return nil, nil
	}
	return p.messages(ctx, ruleRefuse, reservationInput(p.Policy(), r, principal))
}

// Findings returns the messages of the findings rules that d meets, sorted. A
// rule that fails or passes a limit gives a *policies.Refusal.
func (p *Program) Findings(ctx context.Context, d policies.Decision) ([]string, error) {
	if !slices.Contains(p.summary.Rules, ruleFindings) {
		return nil, nil
	}
	return p.messages(ctx, ruleFindings, decisionInput(d))
}

func (p *Program) messages(ctx context.Context, rule string, input any) ([]string, error) {
	var (
		a   answer
		err error
	)
	if p.engine != nil {
		a = p.engine.messages(ctx, rule, input)
	} else {
		a, err = isolated.Load().rule(ctx, request{Op: rule, ID: p.id, Input: input}, p.modules)
	}
	err = cmp.Or(ctx.Err(), err)
	if err != nil {
		return nil, err
	}
	if len(a.Problems) > 0 {
		return nil, policies.Refuse(policies.Forbidden, "the policy's %s rule failed: %s", rule, a.Problems[0])
	}
	return a.Messages, nil
}

func reservationInput(policy *policies.Policy, r policies.Reservation, principal string) any {
	reservation := map[string]any{
		"filter":   string(r.Filter),
		"allow":    anyList(r.Allow),
		"prohibit": anyList(r.Prohibit),
		"covers":   anyList(policy.Hierarchy.Covers(r.Terms)),
		"note":     r.Note,
	}
	if !r.ExpiresAt.IsZero() {
		reservation["expires_at"] = timestamp(r.ExpiresAt)
	}
	return map[string]any{"reservation": reservation, "principal": principal, "now": timestamp(time.Now())}
}

func timestamp(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) }

// anyList is never null, so that rules can count it.
func anyList(purposes []policies.Purpose) []any {
	list := make([]any, len(purposes))
	for i, p := range purposes {
		list[i] = string(p)
	}
	return list
}
