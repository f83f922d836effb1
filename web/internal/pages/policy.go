package pages

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// filePrefix comes before a file's name to make that of its field.
const filePrefix = "file:"

// regoFile is a file of the policy, line by line.
type regoFile struct {
	Name, Source string
	Lines        []regoLine
}

type regoLine struct{ Text, Fault string }

type policyView struct {
	Revision uint64
	Files    []regoFile
	Current  bool
}

func regoFiles(modules map[string]string, problem *restapi.Problem) (files []regoFile) {
	for _, name := range slices.Sorted(maps.Keys(modules)) {
		file := regoFile{Name: name, Source: modules[name]}
		for text := range strings.SplitSeq(file.Source, "\n") {
			file.Lines = append(file.Lines, regoLine{Text: text})
		}
		for _, fault := range cmp.Or(problem, &restapi.Problem{}).Errors {
			if fault.File == name && fault.Line > 0 {
				line := &file.Lines[min(fault.Line, len(file.Lines))-1]
				line.Fault = cmp.Or(line.Fault, fault.Message)
			}
		}
		files = append(files, file)
	}
	return files
}

// editedModules returns the files in the editor. Browsers send every line end as CRLF.
func (v *visit) editedModules() map[string]string {
	modules := map[string]string{}
	for field := range v.Form {
		if name, ok := strings.CutPrefix(field, filePrefix); ok {
			modules[name] = strings.ReplaceAll(v.Form.Get(field), "\r\n", "\n")
		}
	}
	return modules
}

func policyPage(v *visit) error {
	var policy restapi.PolicySource
	if err := v.get(&policy, "/v1/policy"); err != nil {
		return err
	}
	if v.posted() {
		policy.Modules = v.editedModules()
	} else {
		v.Form.Set("revision", fmt.Sprint(policy.Revision))
	}
	return v.render("policy", policyView{Revision: policy.Revision, Files: regoFiles(policy.Modules, v.Problem)})
}

func setPolicy(v *visit) (change, error) {
	if name := strings.TrimSpace(v.Form.Get("new_file")); name != "" {
		name = strings.TrimSuffix(name, ".rego") + ".rego"
		if v.Form.Has(filePrefix + name) {
			return change{}, refuse(http.StatusBadRequest, "new_file", "there is a file %.60q already", name)
		}
		v.Form.Set(filePrefix+name, "package telos.policy\n\n")
		v.Form.Del("new_file")
	}
	modules := v.editedModules()
	maps.DeleteFunc(modules, func(name, _ string) bool { return v.Has("drop", name) })
	return change{
		Request: restclient.Request{
			Method: http.MethodPut, Path: "/v1/policy", Body: object{"modules": modules},
			IfMatch: v.Form.Get("revision"),
		},
		done: "The policy was saved.", then: link("/purposes/policy"),
	}, nil
}

func policyHistoryPage(v *visit) error {
	return showList[restapi.ChangeView](v, "policy-history", "/v1/policy/history", nil)
}

func pastPolicyPage(v *visit) error {
	var past, current restapi.PolicySource
	if err := cmp.Or(v.get(&past, "/v1/policy", "revision", v.Form.Get("revision")),
		v.get(&current, "/v1/policy")); err != nil {
		return err
	}
	return v.render("policy-past", policyView{
		past.Revision, regoFiles(past.Modules, nil), past.Revision == current.Revision,
	})
}

func rollBack(v *visit) (change, error) {
	var revision uint64
	if _, err := fmt.Sscan(v.Form.Get("revision"), &revision); err != nil || revision == 0 {
		return change{}, refuse(http.StatusBadRequest, "revision", "name the revision to roll back to")
	}
	return change{
		Request: restclient.Request{
			Method: http.MethodPost, Path: "/v1/policy/rollback", Body: object{"revision": revision},
		},
		review: &review{
			Question: fmt.Sprintf("Roll the policy back to revision %d?", revision), Button: "Roll back",
			Consequence: "Its purposes, roles and rules are set again as a new revision. Reservations stay as they " +
				"are, and so does the history.",
		},
		done: fmt.Sprintf("The policy of revision %d was set again.", revision), then: link("/purposes/history"),
	}, nil
}
