package controlplane_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/controlplane"
	"github.com/telos-mqtt/telos/policies"
)

const generate = "POST /v1/principals/generate"

func TestGeneratedSecretsAreShownOnceAndReplaceNothingUnasked(t *testing.T) {
	onBoth(t, func(t *testing.T, config controlplane.Config) {
		s := start(t, config)
		s.do("PUT /v1/principals/old", `{"password":"chosen","roles":["billing"]}`)
		s.expect(409, generate, "car1\nold\n").is("errors.*.row", "[2]")
		s.do(generate+"?dry_run=true", "car1\n").is("imported", "1", "secrets", "<nil>")
		equal(t, "principals after a refusal and a dry run", s.Snapshot().Counts().Principals, 1)
		s.login("old", "chosen")

		made := s.do(generate+"?roles=car", "car1\ncar2\n").is("secrets.*.name", "[car1 car2]")
		first, second := made.at("secrets.0.secret"), made.at("secrets.1.secret")
		replaced := s.do(generate+"?replace=true", "old\n").says("warnings", "lose their old password")
		s.loginFails(credentials("old", "chosen"), policies.Unauthenticated, "wrong")

		s = s.restart()
		s.login("car1", first)
		s.login("car2", second)
		s.login("old", replaced.at("secrets.0.secret"))
		s.loginFails(credentials("car1", second), policies.Unauthenticated, "wrong")
		equal(t, "slow logins", s.slowLogins(), "0")
		s.get("/v1/principals").is("items.*.roles", "[[car] [car] [billing]]")
		equal(t, "the log has a secret", strings.Contains(s.get("/v1/changes").text, first), false)
	})
}

func TestListsOfNamesAreReadAsPeopleSaveThem(t *testing.T) {
	s := start(t, controlplane.Config{})
	for _, c := range []struct{ query, list, warning string }{
		{"", "a\nb", `"a" is its first name`},
		{"", "\uFEFF# fleet\r\n\r\n \"a\" \r\nb;;\r\n", "comments"},
		{"", "\xff\xfea\x00\r\x00\n\x00b\x00", ""},
		{"", "Name\na\nName\nb\n", ""},
		{"", "Devices\n\nname\na\nb\n", ""},
		{"", "Fleet of May\nname\na\nb\n", "row 2 was taken for the header"},
		{"", "Fleet;;\nSite;User Name;Password\nx;a;1\n;;\ny;b;2\n", "left out: site, password"},
		{"&column=VIN", "name,vin\nAnna,a\nBert,b\n", "left out: name"},
		{"", `["a", "b"]`, ""},
	} {
		s.do(generate+"?replace=true"+c.query, c.list).is("secrets.*.name", "[a b]").says("warnings", c.warning)
	}
	workbook, err := os.ReadFile("testdata/consent.xlsx")
	must(t, err)
	s.do(generate+"?dry_run=true&column=filter", string(workbook)).says("warnings", "only the column filter")

	var long strings.Builder
	for i := range 100_001 {
		fmt.Fprintln(&long, i)
	}
	before := s.Snapshot().Revision()
	for list, cause := range map[string]string{
		"":                       "names nobody",
		"name\n":                 "names nobody",
		"c\nd\nc\n":              `"c" is in row 1 already`,
		"Serial number\nc\n":     "--column",
		"c,hunter2\n":            "one word",
		"name\nc;hunter2\n":      "its own row",
		"c:$6$hunter2$x\n":       "password file",
		"name,device\nc,d\n":     "could each hold",
		"name,site\n,Berlin\n":   "row 2",
		"name\n3,56938E+14\n":    "row 2",
		"name\n3.56938E+14\n":    "rounded",
		"c\u200b\n":              "invisible",
		`[{"name": "c"}]`:        "name in quotes",
		string(workbook):         "--column",
		long.String():            "at most 100000",
		strings.Repeat("c", 257): "256 bytes",
	} {
		refusal := s.expect(400, generate, list).says("detail", cause)
		equal(t, "a password was repeated", strings.Contains(refusal.text, "hunter2"), false)
	}
	equal(t, "revision", s.Snapshot().Revision(), before)
}
