package regopolicy

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/telos-mqtt/telos/policies"
)

// decisionFields gives each field of input.decision.
var decisionFields = map[string]func(*policies.Decision) any{
	"kind":      func(d *policies.Decision) any { return string(d.Kind) },
	"client":    func(d *policies.Decision) any { return d.Client },
	"principal": func(d *policies.Decision) any { return d.Principal },
	"topic":     func(d *policies.Decision) any { return d.Topic },
	"purpose":   func(d *policies.Decision) any { return string(d.Purpose) },
	"allowed":   func(d *policies.Decision) any { return d.Allowed },
	"reason":    func(d *policies.Decision) any { return string(d.Reason) },
	"revision":  func(d *policies.Decision) any { return d.Revision },
	"count":     func(d *policies.Decision) any { return d.Count },
	"first":     func(d *policies.Decision) any { return timestamp(d.First) },
	"last":      func(d *policies.Decision) any { return timestamp(d.Last) },
}

func decisionInput(d policies.Decision) any {
	fields := make(map[string]any, len(decisionFields))
	for name, field := range decisionFields {
		fields[name] = field(&d)
	}
	return map[string]any{"decision": fields}
}

// Finder returns Findings with a memory: the rules run once for all decisions that are equal in the fields which the
// policy reads. The function is not safe for concurrent use, and callers must not change what it returns.
func (p *Program) Finder() func(context.Context, policies.Decision) ([]string, error) {
	if !slices.Contains(p.summary.Rules, ruleFindings) {
		return p.Findings
	}
	memory := map[string][]string{}
	var key []byte
	return func(ctx context.Context, d policies.Decision) ([]string, error) {
		key = key[:0]
		for _, name := range p.summary.Reads {
			key = fmt.Appendf(key, "%#v ", decisionFields[name](&d))
		}
		return remembered(memory, string(key), func() ([]string, error) { return p.Findings(ctx, d) })
	}
}

// fieldsRead returns the fields of input.decision that a compiled policy may read: all of them, unless each use of
// the input names what it wants. A policy calls no function that sees more than its arguments.
func fieldsRead(modules map[string]*ast.Module) []string {
	read, all := map[string]bool{}, false
	visit := func(ref ast.Ref) bool {
		switch {
		case ref.HasPrefix(ast.DefaultRootRef):
			all = all || !ref.HasPrefix(policyPackage) // it may reach the tests, which are not looked at
		case !ref.HasPrefix(ast.InputRootRef):
		case nameAt(ref, 1) == "decision" && nameAt(ref, 2) != "":
			read[nameAt(ref, 2)] = true
		default:
			all = all || nameAt(ref, 1) == "" || nameAt(ref, 1) == "decision"
		}
		return false
	}
	for _, module := range modules {
		if module.Package.Path.Equal(policyPackage) {
			for _, rule := range module.Rules {
				ast.WalkRefs(rule.Head.Reference, visit)
				ast.WalkRefs(rule, visit)
			}
		}
	}
	fields := slices.Sorted(maps.Keys(decisionFields))
	return slices.DeleteFunc(fields, func(name string) bool { return !all && !read[name] })
}

// nameAt returns the part of ref at i if that is plain text, and else "".
func nameAt(ref ast.Ref, i int) string {
	if i >= len(ref) {
		return ""
	}
	name, _ := ref[i].Value.(ast.String)
	return string(name)
}
