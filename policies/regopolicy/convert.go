package regopolicy

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/policies"
)

// MaxTextBytes limits the description and the legal basis of a purpose.
const MaxTextBytes = 4096

// Limits on what a policy evaluates to.
const (
	maxRoles      = 1_000
	maxListLength = 1_000 // grants of one kind in one role
	maxRoleName   = 128
)

// converter turns the values of purposes and roles into a Policy, noting all that is wrong with them.
type converter struct {
	source   *source
	problems []Problem
	warnings []string
}

// field is one value in purposes or roles, with the way to it.
type field struct {
	rule  string
	path  []string
	value any
}

func (f field) child(key string, value any) field {
	return field{f.rule, append(slices.Clone(f.path), key), value}
}

func (f field) String() string {
	switch len(f.path) {
	case 0:
		return f.rule
	case 1:
		return fmt.Sprintf("%s[%q]", f.rule, f.path[0])
	}
	return fmt.Sprintf("%s[%q].%s", f.rule, f.path[0], f.path[1])
}

func (c *converter) fail(f field, format string, args ...any) {
	if len(c.problems) < maxProblems {
		c.problems = append(c.problems, problemAt(c.source.locate(f.rule, f.path...), "%s: %s", f,
			fmt.Sprintf(format, args...)))
	}
}

// members returns the entries of an object, sorted.
func (c *converter) members(f field, example string) (members []field) {
	object, ok := f.value.(map[string]any)
	if !ok {
		c.fail(f, "must be an object, such as %s, and is %s", example, typeName(f.value))
	}
	for _, key := range slices.Sorted(maps.Keys(object)) {
		members = append(members, f.child(key, object[key]))
	}
	return members
}

func (c *converter) text(f field) string {
	text, ok := f.value.(string)
	if !ok {
		c.fail(f, "must be a string, and is %s", typeName(f.value))
	} else if len(text) > MaxTextBytes || strings.ContainsRune(text, 0) {
		c.fail(f, "must be at most %d bytes, without NUL", MaxTextBytes)
	}
	return text
}

// list returns the strings of an array or a set that pass check.
func (c *converter) list(f field, check func(string) error) (list []string) {
	items, ok := f.value.([]any)
	if !ok {
		c.fail(f, "must be a list of strings in [brackets], and is %s", typeName(f.value))
	} else if len(items) > maxListLength {
		c.fail(f, "has %d entries; the limit is %d", len(items), maxListLength)
		return nil
	}
	for _, item := range items {
		if text, ok := item.(string); !ok {
			c.fail(f, "must be a list of strings, and holds %s", typeName(item))
		} else if err := check(text); err != nil {
			c.fail(f.child(text, nil), "%v", err)
		} else {
			list = append(list, text)
		}
	}
	return list
}

func (c *converter) purposeList(f field) []policies.Purpose {
	// list has passed each of them.
	purposes, _ := policies.ParsePurposes(c.list(f, func(s string) error {
		_, err := policies.ParsePurpose(s)
		return err
	}))
	return purposes
}

func (c *converter) hierarchy(value any) *policies.Hierarchy {
	var declarations []policies.Declaration
	declaredAt := map[policies.Purpose]field{}
	for _, f := range c.members(field{rule: rulePurposes, value: value}, `purposes["billing"] := {}`) {
		name, err := policies.ParsePurpose(f.path[0])
		if err != nil {
			c.fail(f, "%v", err)
			continue
		}
		d := policies.Declaration{Name: name}
		declaredAt[name] = f
		for _, member := range c.members(f, `{"description": "..."}`) {
			switch member.path[1] {
			case "description":
				d.Description = c.text(member)
			case "legal_basis":
				d.LegalBasis = c.text(member)
			case "also_under":
				d.AlsoUnder, declaredAt[name] = c.purposeList(member), member
			default:
				c.fail(member, "unknown key; a purpose has description, legal_basis and also_under")
			}
		}
		declarations = append(declarations, d)
	}
	hierarchy, err := policies.NewHierarchy(declarations)
	if fault, ok := errors.AsType[*policies.DeclarationError](err); ok {
		c.problems = append(c.problems, problemAt(c.source.locate(rulePurposes, declaredAt[fault.Purpose].path...),
			"%v", fault))
	}
	return hierarchy
}

func (c *converter) roles(value any) map[string]policies.Role {
	all := field{rule: ruleRoles, value: value}
	members := c.members(all, `roles["car"] := {"publish": ["cars/#"]}`)
	if len(members) > maxRoles {
		c.fail(all, "there are %d; the limit is %d", len(members), maxRoles)
		return nil
	}
	roles := map[string]policies.Role{}
	for _, f := range members {
		if name := f.path[0]; name == "" || name != strings.TrimSpace(name) || len(name) > maxRoleName ||
			strings.ContainsRune(name, 0) {
			c.fail(f, "a role's name is 1 to %d bytes, without NUL or space around it", maxRoleName)
		}
		roles[f.path[0]] = c.role(f)
	}
	return roles
}

func (c *converter) role(f field) (role policies.Role) {
	grants := map[string]*[]string{
		"publish": &role.Publish, "subscribe": &role.Subscribe, "reserve": &role.Reserve,
		"presubscribe": &role.Presubscribe,
	}
	for _, member := range c.members(f, `{"publish": ["cars/#"]}`) {
		switch key := member.path[1]; {
		case grants[key] != nil:
			*grants[key] = c.list(member, policies.CheckGrant)
		case key == "purposes":
			role.Purposes = c.purposeList(member)
		case key == "admin":
			var ok bool
			role.Admin, ok = member.value.(bool)
			if !ok {
				c.fail(member, "must be true or false, and is %s", typeName(member.value))
			}
		default:
			c.fail(member, "unknown key; a role has publish, subscribe, reserve, presubscribe, purposes and admin")
		}
	}
	return role
}

func (c *converter) warnOfUndeclared(policy *policies.Policy) {
	s := policies.NewSnapshot(policies.Options{NoCache: true}).Apply(0, policies.Change{
		Kind: policies.SetPolicy, Policy: policy,
	})
	for _, name := range slices.Sorted(maps.Keys(policy.Roles)) {
		for _, warning := range s.Undeclared(policy.Roles[name].Purposes...) {
			if len(c.warnings) >= maxProblems {
				return
			}
			c.warnings = append(c.warnings, problemAt(c.source.locate(ruleRoles, name, "purposes"), "role %q: %s", name,
				warning).String())
		}
	}
}

func typeName(value any) string {
	switch value.(type) {
	case nil:
		return "null"
	case string:
		return "a string"
	case bool:
		return "a boolean"
	case []any:
		return "a list"
	case map[string]any:
		return "an object"
	}
	return "a number"
}
