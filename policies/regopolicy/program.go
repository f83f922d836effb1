package regopolicy

import (
	"context"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// Program is a compiled policy. It is immutable and safe for concurrent use.
type Program struct {
	summary answer
	engine  *engine
}

// answer is the outcome of running a policy.
type answer struct {
	Problems []Problem        `json:"problems,omitempty"`
	Policy   *policies.Policy `json:"policy,omitempty"`
	Warnings []string         `json:"warnings,omitempty"`
	Rules    []string         `json:"rules,omitempty"`
	Messages []string         `json:"messages,omitempty"`
}

// Compile checks and evaluates a policy, given as Rego by file name. If the
// policy is at fault the error is a *CompileError.
func Compile(ctx context.Context, modules map[string]string) (*Program, error) {
	modules, problems := decodeModules(modules)
	if len(problems) > 0 {
		return nil, &CompileError{problems}
	}
	p := &Program{}
	if p.engine, p.summary.Problems = newEngine(ctx, modules); p.engine != nil {
		p.summary = p.engine.summarise(ctx, &progress{})
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if len(p.summary.Problems) > 0 {
		return nil, &CompileError{tidy(p.summary.Problems)}
	}
	return p, nil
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
	a := p.engine.messages(ctx, rule, input)
	if err := ctx.Err(); err != nil {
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

func decisionInput(d policies.Decision) any {
	return map[string]any{"decision": map[string]any{
		"kind": string(d.Kind), "client": d.Client, "principal": d.Principal, "topic": d.Topic, "purpose": string(d.Purpose),
		"allowed": d.Allowed, "reason": string(d.Reason), "revision": d.Revision, "count": d.Count,
		"first": timestamp(d.First), "last": timestamp(d.Last),
	}}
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
