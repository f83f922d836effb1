package regopolicy

import (
	"maps"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
)

// The rules that Telos reads from a policy.
const (
	rulePurposes = "purposes"
	ruleRoles    = "roles"
	ruleRefuse   = "refuse"
	ruleFindings = "findings"
)

var (
	policyPackage = ast.MustParseRef("data.telos.policy")
	testPackage   = ast.MustParseRef("data.telos.policy_test")
)

// isForbidden reports whether a built-in function can see anything but its arguments.
func isForbidden(name string) bool {
	builtin := ast.BuiltinMap[name]
	return builtin != nil && (builtin.Nondeterministic ||
		name == "json.match_schema" || name == "json.verify_schema" || // follow file:// references
		strings.HasPrefix(name, "crypto.x509.parse_and_verify")) // read the clock
}

// capabilities returns the functions that a policy may call.
func capabilities() *ast.Capabilities {
	c := ast.CapabilitiesForThisVersion()
	c.Builtins = slices.DeleteFunc(slices.Clone(c.Builtins), func(b *ast.Builtin) bool { return isForbidden(b.Name) })
	c.AllowNet = []string{}
	return c
}

// parseModule reads Rego 1.0 or, failing that, the syntax before it.
func parseModule(name, source string) (*ast.Module, []Problem) {
	module, err := ast.ParseModuleWithOpts(name, source, ast.ParserOptions{RegoVersion: ast.RegoV1})
	if err == nil {
		return module, nil
	}
	module, oldErr := ast.ParseModuleWithOpts(name, source, ast.ParserOptions{RegoVersion: ast.RegoV0})
	if oldErr == nil {
		return module, nil
	}
	// The syntax that gets further is the one the author meant.
	start := &ast.Location{File: name, Row: 1}
	problems, oldProblems := tidy(problemsOf(err, start)), tidy(problemsOf(oldErr, start))
	if oldProblems[0].Line > problems[0].Line {
		problems = oldProblems
	}
	for i := range problems {
		problems[i].Line = max(problems[i].Line, 1)
	}
	return nil, problems
}

// source is a parsed policy.
type source struct {
	modules map[string]*ast.Module
	// rules are those of package telos.policy by name, in the order of files and lines.
	rules map[string][]*ast.Rule
}

func parse(modules map[string]string) (*source, []Problem) {
	s := &source{modules: map[string]*ast.Module{}, rules: map[string][]*ast.Rule{}}
	var problems []Problem
	for _, name := range slices.Sorted(maps.Keys(modules)) {
		module, faults := parseModule(name, modules[name])
		problems = append(problems, faults...)
		if module == nil {
			continue
		}
		s.modules[name] = module
		switch path := module.Package.Path; {
		case path.Equal(policyPackage):
			for _, rule := range module.Rules {
				s.rules[ruleName(rule)] = append(s.rules[ruleName(rule)], rule)
			}
			problems = append(problems, checkModule(module)...)
		case !path.Equal(testPackage):
			problems = append(problems, problemAt(module.Package.Location,
				`"%s" is not allowed: a policy is in package telos.policy, its tests in telos.policy_test, and the `+
					`rest of telos is Telos's own`, module.Package))
		}
	}
	return s, problems
}

func ruleName(rule *ast.Rule) string { return rule.Head.Ref()[0].Value.String() }

// place returns where the first rule of that name is.
func (s *source) place(name string) *ast.Location {
	if rules := s.rules[name]; len(rules) > 0 {
		return rules[0].Location
	}
	return nil
}

// forbiddenCall returns where a forbidden function is first named. OPA gives no place for one in a template string.
func (s *source) forbiddenCall() (at *ast.Location) {
	for _, name := range slices.Sorted(maps.Keys(s.modules)) {
		ast.WalkTerms(s.modules[name], func(t *ast.Term) bool {
			if ref, ok := t.Value.(ast.Ref); ok && at == nil && isForbidden(ref.String()) {
				at = t.Location
			}
			return at != nil
		})
	}
	return at
}

// locate returns where the rules of that name spell out the keys of path, one
// after the other, or as much of it as they do: a key may be computed.
func (s *source) locate(name string, path ...string) *ast.Location {
	best, depth := s.place(name), 0
	for _, rule := range s.rules[name] {
		// Another rule's head may hold the same text as a value, so a key counts for more.
		at, found := spelledOut(rule, path)
		if ref := rule.Head.Ref(); found > 0 && len(ref) > 1 && ref[1].Value.Compare(ast.String(path[0])) == 0 {
			found += len(path)
		}
		if found > depth {
			best, depth = at, found
		}
	}
	return best
}

func spelledOut(rule *ast.Rule, path []string) (at *ast.Location, found int) {
	for _, key := range path {
		var first *ast.Location
		visit := func(t *ast.Term) bool {
			if text, ok := t.Value.(ast.String); ok && string(text) == key && t.Location != nil &&
				(at == nil || t.Location.Offset > at.Offset) && (first == nil || t.Location.Offset < first.Offset) {
				first = t.Location
			}
			return false
		}
		ast.WalkTerms(rule.Head.Ref(), visit)
		ast.WalkTerms(rule, visit)
		if first == nil {
			break
		}
		at, found = first, found+1
	}
	return at, found
}
