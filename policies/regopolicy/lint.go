package regopolicy

import (
	"maps"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
)

// In Rego a misspelt name is merely undefined, and a rule that is undefined
// refuses nothing. These checks turn such slips into errors.

// inputFields lists what refuse and findings are given.
var inputFields = map[string][]string{
	"reservation": {"filter", "allow", "prohibit", "covers", "expires_at", "note"},
	"decision": {"kind", "client", "principal", "topic", "purpose", "allowed", "reason", "revision", "count",
		"first", "last"},
	"principal": nil,
	"now":       nil,
}

// lookalikes maps names that Telos does not read to the one that was probably meant.
var lookalikes = map[string]string{
	"purpose": rulePurposes, "purposes": rulePurposes, "role": ruleRoles, "roles": ruleRoles,
	"refuse": ruleRefuse, "refuses": ruleRefuse, "refused": ruleRefuse, "deny": ruleRefuse, "violation": ruleRefuse,
	"finding": ruleFindings, "findings": ruleFindings,
}

func checkModule(module *ast.Module) (problems []Problem) {
	for _, rule := range module.Rules {
		switch name := ruleName(rule); {
		case name == "decision":
			problems = append(problems, problemAt(rule.Location,
				"decision is Telos's own rule and a policy cannot change it; a policy defines purposes, roles, "+
					"refuse and findings"))
		case (name == ruleRefuse || name == ruleFindings) && !collectsMessages(rule):
			problems = append(problems,
				problemAt(rule.Location, `%s must be a set of messages: write %[1]s contains "why" if { ... }`, name))
		case (name == rulePurposes || name == ruleRoles) && len(rule.Head.Args) > 0:
			problems = append(problems,
				problemAt(rule.Location, `%s cannot be a function: write %[1]s["name"] := { ... }`, name))
		}
		if !strings.HasPrefix(ruleName(rule), "test_") {
			problems = append(problems, checkReferences(rule)...)
		}
	}
	for _, imported := range module.Imports {
		problems = append(problems, checkReferences(imported.Path)...)
	}
	return problems
}

// collectsMessages admits `refuse contains m if` and `refuse[m] if`.
func collectsMessages(rule *ast.Rule) bool {
	if rule.Head.RuleKind() == ast.MultiValue {
		return len(rule.Head.Ref()) == 1
	}
	return len(rule.Head.Ref()) == 2 && len(rule.Head.Args) == 0
}

func checkReferences(node any) (problems []Problem) {
	ast.WalkTerms(node, func(t *ast.Term) bool {
		ref, ok := t.Value.(ast.Ref)
		switch {
		case !ok:
		case ref.HasPrefix(ast.DefaultRootRef) && !ref.HasPrefix(policyPackage):
			problems = append(problems, problemAt(t.Location,
				"%s is out of a policy's reach: it sees its input and its own rules, data.telos.policy", ref))
		case ref.HasPrefix(ast.InputRootRef):
			if fields := unknownInput(ref); fields != nil {
				problems = append(problems, problemAt(t.Location, "%s does not exist; the fields there are %s", ref,
					strings.Join(fields, ", ")))
			}
		}
		return false
	})
	return problems
}

// unknownInput returns the fields to choose from if ref names one that input never has.
func unknownInput(ref ast.Ref) []string {
	fields := slices.Sorted(maps.Keys(inputFields))
	for _, part := range ref[1:min(len(ref), 3)] {
		key, constant := part.Value.(ast.String)
		if !constant {
			break
		}
		if !slices.Contains(fields, string(key)) {
			return fields
		}
		fields = inputFields[string(key)]
	}
	return nil
}

// unreadRules warns of rules that nothing reads, and whose name suggests that Telos was meant to.
func (s *source) unreadRules() (warnings []string) {
	mentioned := map[string]bool{}
	for _, rules := range s.rules {
		for _, rule := range rules {
			ast.WalkTerms(rule, func(t *ast.Term) bool {
				if name, ok := t.Value.(ast.Var); ok && string(name) != ruleName(rule) {
					mentioned[string(name)] = true
				}
				return false
			})
		}
	}
	for _, name := range slices.Sorted(maps.Keys(s.rules)) {
		meant := lookalikes[strings.ToLower(name)]
		switch {
		case mentioned[name] || meant == name || strings.HasPrefix(name, "test_") || len(warnings) == maxProblems:
		case meant != "":
			warnings = append(warnings, problemAt(s.place(name), "nothing reads the rule %s; did you mean %s?", name,
				meant).String())
		default:
			warnings = append(warnings,
				problemAt(s.place(name), "nothing reads the rule %s; Telos reads purposes, roles, refuse and findings",
					name).String())
		}
	}
	return warnings
}
