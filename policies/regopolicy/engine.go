package regopolicy

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/rego"
	"github.com/open-policy-agent/opa/v1/topdown"

	"github.com/telos-mqtt/telos/policies"
)

// Limits on one evaluation.
const (
	declarationTimeout = 5 * time.Second // purposes, or roles
	ruleTimeout        = time.Second     // refuse, or findings
	maxMessages        = 20
)

var errTooSlow = errors.New("ran out of time")

// engine runs one policy in this process.
type engine struct {
	source   *source
	compiler *ast.Compiler
	queries  map[string]rego.PreparedEvalQuery // for each rule that Telos reads and the policy has
}

func newEngine(ctx context.Context, modules map[string]string) (*engine, []Problem) {
	parsed, problems := parse(modules)
	if len(problems) > 0 {
		return nil, problems
	}
	e := &engine{source: parsed, compiler: newCompiler(capabilities()), queries: map[string]rego.PreparedEvalQuery{}}
	e.compiler.Compile(parsed.modules)
	if e.compiler.Failed() {
		return nil, problemsOf(e.compiler.Errors, parsed.forbiddenCall())
	}
	for _, name := range []string{rulePurposes, ruleRoles, ruleRefuse, ruleFindings} {
		if len(parsed.rules[name]) == 0 {
			continue
		}
		query, err := rego.New(rego.Compiler(e.compiler), rego.Query(queryFor(name, parsed.rules[name])),
			rego.StrictBuiltinErrors(true)).PrepareForEval(ctx)
		if err != nil {
			return nil, problemsOf(err, parsed.place(name))
		}
		e.queries[name] = query
	}
	return e, nil
}

// queryFor asks for rules of the form name["key"] := value one key at a time.
// Asked for them all at once, OPA takes time quadratic in their number.
func queryFor(name string, rules []*ast.Rule) string {
	path := policyPackage.String() + "." + name
	for _, rule := range rules {
		if ref := rule.Head.Ref(); len(ref) < 2 || !ref.IsGround() {
			return path
		}
	}
	return "{key: value | value := " + path + "[key]}"
}

// newCompiler keeps print calls, though only a test's output is shown. Left
// to erase them, OPA would not check which functions their arguments call.
func newCompiler(allowed *ast.Capabilities) *ast.Compiler {
	return ast.NewCompiler().WithCapabilities(allowed).WithEnablePrintStatements(true).SetErrorLimit(maxProblems)
}

// eval returns the value of a rule; an empty object if it has none.
func (e *engine) eval(
	ctx context.Context, rule string, timeout time.Duration, options ...rego.EvalOption,
) (any, error) {
	query, ok := e.queries[rule]
	if !ok {
		return map[string]any{}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	results, err := query.Eval(ctx, options...)
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, fmt.Errorf("%s %w: the limit is %v", rule, errTooSlow, timeout)
	case err != nil:
		return nil, err
	case len(results) == 0:
		return map[string]any{}, nil
	}
	return results[0].Expressions[0].Value, nil
}

// summarise evaluates purposes and roles, and tries the other rules once so
// that one which never ends is refused now and not at every reservation.
func (e *engine) summarise(ctx context.Context, progress *progress) answer {
	values := map[string]any{}
	for _, rule := range []string{rulePurposes, ruleRoles} {
		var err error
		values[rule], err = e.eval(ctx, rule, declarationTimeout, rego.EvalQueryTracer(progress))
		if err != nil {
			return answer{Problems: problemsOf(err, progress.or(e.source.place(rule)))}
		}
	}
	c := &converter{source: e.source, warnings: e.source.unreadRules()}
	policy := &policies.Policy{Hierarchy: c.hierarchy(values[rulePurposes]), Roles: c.roles(values[ruleRoles])}
	if len(c.problems) > 0 {
		return answer{Problems: c.problems}
	}
	c.warnOfUndeclared(policy)

	sample := policies.Reservation{Filter: "a/#", Terms: policies.Terms{Allow: []policies.Purpose{policies.AnyPurpose}}}
	for rule, input := range map[string]any{
		ruleRefuse: reservationInput(policy, sample, "a"),
		ruleFindings: decisionInput(policies.Decision{
			Kind: policies.DecidedDelivery, Topic: "a", Verdict: policies.Verdict{Allowed: true},
		}),
	} {
		// Any other error may be the sample's fault.
		if _, err := e.eval(ctx, rule, ruleTimeout, rego.EvalInput(input),
			rego.EvalQueryTracer(progress)); errors.Is(err, errTooSlow) {
			return answer{Problems: problemsOf(err, progress.or(e.source.place(rule)))}
		}
	}
	return answer{
		Policy: policy, Warnings: c.warnings, Rules: slices.Sorted(maps.Keys(e.queries)),
		Reads: fieldsRead(e.compiler.Modules),
	}
}

// messages evaluates refuse or findings.
func (e *engine) messages(ctx context.Context, rule string, input any) answer {
	value, err := e.eval(ctx, rule, ruleTimeout, rego.EvalInput(input))
	if err != nil {
		return answer{Problems: problemsOf(err, e.source.place(rule))}
	}
	items, _ := value.([]any)
	object, _ := value.(map[string]any)
	for key, holds := range object {
		if holds != false {
			items = append(items, key)
		}
	}
	var messages []string
	for _, item := range items {
		text, _ := item.(string)
		if text == "" {
			encoded, _ := json.Marshal(item) // it came from JSON
			text = string(encoded)
		}
		messages = append(messages, shorten(text))
	}
	slices.Sort(messages)
	return answer{Messages: messages[:min(len(messages), maxMessages)]}
}

// progress notes the lines that an evaluation reaches. When time or memory runs out, the error names the most recent
// line that had not been reached before.
type progress struct {
	seen   map[Problem]bool
	latest *ast.Location
	report func(Problem) // may be nil
}

func (p *progress) Enabled() bool               { return true }
func (p *progress) Config() topdown.TraceConfig { return topdown.TraceConfig{} }

func (p *progress) TraceEvent(event topdown.Event) {
	if event.Op != topdown.EvalOp || event.Location == nil || event.Location.File == "" {
		return
	}
	place := Problem{File: event.Location.File, Line: event.Location.Row}
	if p.seen[place] {
		return
	}
	if p.seen == nil {
		p.seen = map[Problem]bool{}
	}
	p.seen[place], p.latest = true, event.Location
	if p.report != nil {
		p.report(place)
	}
}

func (p *progress) or(fallback *ast.Location) *ast.Location {
	if p.latest == nil {
		return fallback
	}
	return p.latest
}
