package pages

import (
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/policies"
)

// branch is a purpose in the tree.
type branch struct {
	policies.Declaration
	Children []*branch
	Adopted  []policies.Purpose // those that are under it by also_under
}

// declaredPurposes returns the policy's purposes in the order of the tree: each is followed by its children.
func (v *visit) declaredPurposes() ([]policies.Declaration, error) {
	var list restapi.Page[policies.Declaration]
	err := v.get(&list, "/v1/purposes")
	slices.SortFunc(list.Items, func(a, b policies.Declaration) int {
		return slices.Compare(strings.Split(string(a.Name), "/"), strings.Split(string(b.Name), "/"))
	})
	return list.Items, err
}

func purposesPage(v *visit) error {
	declared, err := v.declaredPurposes()
	if err != nil {
		return err
	}
	root, byName := &branch{}, map[policies.Purpose]*branch{}
	for _, d := range declared {
		parent, ok := byName[d.Name[:max(strings.LastIndexByte(string(d.Name), '/'), 0)]]
		if !ok {
			parent = root
		}
		byName[d.Name] = &branch{Declaration: d}
		parent.Children = append(parent.Children, byName[d.Name])
	}
	for _, d := range declared {
		for _, name := range d.AlsoUnder {
			if parent, ok := byName[name]; ok {
				parent.Adopted = append(parent.Adopted, d.Name)
			}
		}
	}
	return v.render("purposes", root)
}

// choice is a row of the purpose picker.
type choice struct {
	Name, Description string
	Depth             int
	Undeclared        bool
}

// choices returns "*", the declared purposes, and any others that are ticked in the named fields.
// Without those others, saving the form would drop them.
func (v *visit) choices(fields ...string) ([]choice, error) {
	const deepest = 4 // that the style sheet indents
	declared, err := v.declaredPurposes()
	rows := []choice{{Name: string(policies.AnyPurpose), Description: "Every purpose"}}
	for _, d := range declared {
		rows = append(rows, choice{
			Name: string(d.Name), Description: d.Description, Depth: min(strings.Count(string(d.Name), "/"), deepest),
		})
	}
	listed := map[string]bool{}
	for _, row := range rows {
		listed[row.Name] = true
	}
	for _, field := range fields {
		for _, name := range v.Form[field] {
			if !listed[name] {
				rows, listed[name] = append(rows, choice{Name: name, Undeclared: true}), true
			}
		}
	}
	return rows, err
}
