package policy

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/policies"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

func TestAPurposeShowsBelowEachParentAndItsChildrenOnce(t *testing.T) {
	var got []string
	for _, row := range purposeTree([]policies.Declaration{{Name: "a"},
		{Name: "a/b", AlsoUnder: []policies.Purpose{"z"}}, {Name: "a/b/c"}, {Name: "a/d"}, {Name: "z"}}) {
		got = append(got, row[0])
	}
	if got, want := strings.Join(got, "\n"), "a\n├─ a/b\n│  └─ a/b/c\n└─ a/d\nz\n└─ → a/b"; got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestTheManualsRegoPassesItsOwnTests(t *testing.T) {
	page, err := os.ReadFile("../../../../../docs/policy.md")
	if err != nil {
		t.Fatal(err)
	}
	modules := map[string]string{}
	for i, block := range regexp.MustCompile("(?s)```rego\n(.*?)```").FindAllStringSubmatch(string(page), -1) {
		if !strings.HasPrefix(block[1], "package ") {
			block[1] = "package telos.policy\n" + block[1]
		}
		modules[fmt.Sprintf("block%d.rego", i+1)] = block[1]
	}
	results, err := regopolicy.RunTests(t.Context(), modules)
	if report, failure := reportPolicyTests(results); err != nil || failure != nil || len(results) == 0 {
		t.Errorf("%v\n%s", err, report)
	}
}
