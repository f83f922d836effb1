package regopolicy_test

import (
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/telos-mqtt/telos/policies"
	"github.com/telos-mqtt/telos/policies/regopolicy"
	"github.com/telos-mqtt/telos/policies/starter"
)

// policy returns one module whose line 2 is the first line of body.
func policy(body string) map[string]string {
	return map[string]string{"p.rego": "package telos.policy\n" + body}
}

func compile(t *testing.T, modules map[string]string) *regopolicy.Program {
	t.Helper()
	program, err := regopolicy.Compile(t.Context(), modules)
	if err != nil {
		t.Fatal(err)
	}
	return program
}

func reservation(filter policies.Filter, allow ...policies.Purpose) policies.Reservation {
	return policies.Reservation{Filter: filter, Terms: policies.Terms{Allow: allow}}
}

const example = `
purposes["finance"] := {"description": "Keeping the books"}
purposes["Marketing/Analytics"] := {}
purposes["operational/billing"] := {"legal_basis": "contract", "also_under": ["Finance"]}

roles["car"] := {"publish": ["cars/{username}/#"], "reserve": {"cars/{username}/#"}}
roles["billing"] := {"subscribe": ["cars/#"], "purposes": ["operational/billing"], "admin": false}

refuse contains "health data is never for marketing" if {
	startswith(input.reservation.filter, "health/")
	"marketing" in input.reservation.covers
}

refuse contains sprintf("%s may not reserve", [input.principal]) if input.principal == "guest"

findings contains "research access by an unapproved client" if {
	input.decision.allowed
	input.decision.purpose == "research"
	not startswith(input.decision.client, "lab-")
}
`

func TestCompileGivesPurposesAndRoles(t *testing.T) {
	program := compile(t, policy(example))
	wantPurposes := []policies.Declaration{
		{Name: "finance", Description: "Keeping the books"},
		{Name: "marketing", Implied: true},
		{Name: "marketing/analytics"},
		{Name: "operational", Implied: true},
		{Name: "operational/billing", LegalBasis: "contract", AlsoUnder: []policies.Purpose{"finance"}},
	}
	if got := program.Policy().Hierarchy.Declarations(); !reflect.DeepEqual(got, wantPurposes) {
		t.Errorf("purposes = %+v", got)
	}
	wantRoles := map[string]policies.Role{
		"car":     {Publish: []string{"cars/{username}/#"}, Reserve: []string{"cars/{username}/#"}},
		"billing": {Subscribe: []string{"cars/#"}, Purposes: []policies.Purpose{"operational/billing"}},
	}
	if got := program.Policy().Roles; !reflect.DeepEqual(got, wantRoles) {
		t.Errorf("roles = %+v", got)
	}
	if got := program.Warnings(); len(got) > 0 {
		t.Errorf("warnings = %q", got)
	}
}

func TestStarterPolicyIsCleanAndItsExamplesWork(t *testing.T) {
	modules := starter.Modules()
	program := compile(t, modules)
	if !program.Policy().Hierarchy.Declares("marketing/individualized") || len(program.Warnings()) > 0 {
		t.Errorf("purposes %v, warnings %q", program.Policy().Hierarchy.Declarations(), program.Warnings())
	}
	health := reservation("health/#", "marketing")
	if got, err := program.Refuse(t.Context(), health, ""); got != nil || err != nil {
		t.Errorf("the starter policy refuses: %q, %v", got, err)
	}
	modules["rules.rego"] = strings.NewReplacer("# refuse", "refuse", "# findings", "findings", "# \t", "\t", "# }",
		"}").Replace(modules["rules.rego"])
	if got, err := compile(t, modules).Refuse(t.Context(), health, ""); len(got) != 1 {
		t.Errorf("without the comment marks: %q, %v", got, err)
	}
}

func TestFaultsAreRefusedWithFileAndLine(t *testing.T) {
	for _, c := range []struct{ body, want string }{
		{"\npurposes[\"a\"] := {\"description\" \"x\"}", "p.rego:3: syntax error"},
		{"refuse[m] { m := 1 }\n\nx := := 1", "p.rego:4: syntax error"},
		{`purposes["a"] := {"also_under": ["b"]}` + "\n" + `purposes["b"] := {"also_under": ["a"]}`,
			`p.rego:2: purpose "a" is in a cycle`},
		{
			`purposes["z"] := {"also_under": ["a"]}` + "\n" + `purposes["a"] := {"also_under": ["a/b"]}` + "\n" +
				`purposes["a/b"] := {}`, `p.rego:3: purpose "a" is in a cycle`,
		},
		{
			`purposes["finance"] := {}` + "\npurposes[\"a\"] := {\n\"also_under\": [\"finanse\"]}",
			`p.rego:4: purpose "a" is also under "finanse", which is not declared; the nearest declared purpose ` +
				`is "finance"`,
		},
		{"purposes := {\n\"a\": {},\n\"b\": {\n\"descr\": \"x\"}}", `p.rego:5: purposes["b"].descr: unknown key`},
		{`purposes["A"] := {}` + "\n" + `purposes["a"] := {}`, `p.rego:3: purpose "a" is declared twice`},
		{`purposes["a"] := {}` + "\n" + `purposes["a"] := {"description": "x"}`, `p.rego:`},
		{`purposes["a"] := "text"`, `p.rego:2: purposes["a"]: must be an object`},
		{`purposes := ["a"]`, `p.rego:2: purposes: must be an object`},
		{`purposes["a//b"] := {}`, `p.rego:2: purposes["a//b"]: purpose "a//b" has an empty level`},
		{`purposes["*"] := {}`, `p.rego:2: purpose "*" cannot be declared`},
		{
			`purposes["a"] := {"description": 1}`,
			`p.rego:2: purposes["a"].description: must be a string, and is a number`,
		},
		{`purposes["a"] := {"also_under": "b"}`, `p.rego:2: purposes["a"].also_under: must be a list`},
		{`purposes[sprintf("p%d", [i])] := {"x": 1} if some i in [1]`, `p.rego:2: purposes["p1"].x: unknown key`},
		{`purposes["a"] := {"description": format_int(1 / 0, 10)}`, `p.rego:2: div: divide by zero`},
		{`roles["r"] := {"publsh": []}`, `p.rego:2: roles["r"].publsh: unknown key`},
		{"roles[\"r\"] := {\"publish\": [\n\"a\",\n\"a/#/b\"]}", `p.rego:4: roles["r"].publish: topic filter "a/#/b"`},
		{
			`roles["r"] := {"publish": ["{user}/#"]}`,
			`p.rego:2: roles["r"].publish: grant "{user}/#": the only placeholders`,
		},
		{`roles["r"] := {"admin": "yes"}`, `p.rego:2: roles["r"].admin: must be true or false`},
		{`decision := {"allowed": true}`, "p.rego:2: decision is Telos's own"},
		{`refuse if input.principal == ""`, "p.rego:2: refuse must be a set of messages"},
		{`refuse contains "x" if input.reservation.topic == "a"`, "p.rego:2: input.reservation.topic does not exist"},
		{`refuse contains "x" if input.filter == "a"`, "p.rego:2: input.filter does not exist"},
		{
			`refuse contains "x" if data.telos.reservations`,
			"p.rego:2: data.telos.reservations is out of a policy's reach",
		},
		{"a if b\nb if a", "p.rego:2: rule data.telos.policy.a is recursive"},
		{`x := http.send({"method": "get", "url": "http://127.0.0.1:0"})`, "p.rego:2: http.send is not available"},
		{`x := net.lookup_ip_addr("localhost")`, "p.rego:2: net.lookup_ip_addr is not available"},
		{`x := opa.runtime().env`, "p.rego:2: opa.runtime is not available"},
		{`x if print(opa.runtime())`, "p.rego:2: opa.runtime is not available"},
		{`x := $"{opa.runtime()}"`, "p.rego:2: opa.runtime is not available"},
		{`x := time.now_ns()`, "p.rego:2: time.now_ns is not available"},
		{`x := json.match_schema({}, {"$ref": "file:///nothing"})`, "p.rego:2: json.match_schema is not available"},
		{`x := y if y := count({}) with count as http.send`, "p.rego:2: "},
	} {
		_, err := regopolicy.Compile(t.Context(), policy(c.body))
		if _, ok := errors.AsType[*regopolicy.CompileError](err); !ok || !strings.HasPrefix(err.Error(), c.want) {
			t.Errorf("%s\n got: %v\nwant: %s", c.body, err, c.want)
		}
	}
}

func TestOnlyThePolicyPackageAndPlainNamesPass(t *testing.T) {
	for _, c := range []struct{ name, source, want string }{
		{"p.rego", "package telos\ndecision := 1", `p.rego:1: "package telos" is not allowed`},
		{"p.rego", "\npackage telos.decision\nallowed := true", `p.rego:2: "package telos.decision" is not allowed`},
		{
			"p.rego", "package telos.policy.purposes\na := {}",
			`p.rego:1: "package telos.policy.purposes" is not allowed`,
		},
		{"p.rego", "package policy", `p.rego:1: "package policy" is not allowed`},
		{"p.rego", "", "p.rego:1: syntax error"},
		{"p.rego", "package telos.policy # \xe9", "p.rego: line 1 is not UTF-8"},
		{"p.rego", strings.Repeat("#", 4<<20+1), "the policy is larger than the limit of 4 MiB"},
		{"../p.rego", "package telos.policy", `"../p.rego" cannot name a module`},
		{"data.json", "package telos.policy", `"data.json" cannot name a module`},
	} {
		if _, err := regopolicy.Compile(t.Context(), map[string]string{c.name: c.source}); err == nil ||
			!strings.HasPrefix(err.Error(), c.want) {
			t.Errorf("got: %v\nwant: %s", err, c.want)
		}
	}
}

func TestWarnings(t *testing.T) {
	got := compile(t, policy(`purposes["billing"] := {"description": helper}
helper := "used"
deny contains "x" if input.principal == ""
roles["r"] := {"purposes": ["biling"]}`)).Warnings()
	want := []string{
		"p.rego:4: nothing reads the rule deny; did you mean refuse?",
		`p.rego:5: role "r": purpose "biling" is not declared in the policy; the nearest declared purpose is "billing"`,
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}

func TestRefuseAndFindings(t *testing.T) {
	program := compile(t, policy(example))
	const never = "health data is never for marketing"
	for _, c := range []struct {
		r         policies.Reservation
		principal string
		want      []string
	}{
		{reservation("health/#", "marketing"), "", []string{never}},
		{reservation("health/#", "marketing/analytics"), "", []string{never}},
		{reservation("health/#", "marketing/undeclared"), "", []string{never}},
		{reservation("health/#", "*"), "guest", []string{"guest may not reserve", never}},
		{reservation("health/#", "finance"), "", nil},
		{reservation("cars/#", "marketing"), "", nil},
		{
			policies.Reservation{Filter: "health/#", Terms: policies.Terms{Allow: []policies.Purpose{"*"},
				Prohibit: []policies.Purpose{"marketing"}}}, "", nil,
		},
	} {
		if got, err := program.Refuse(t.Context(), c.r, c.principal); err != nil || !slices.Equal(got, c.want) {
			t.Errorf("%+v: got %q, %v; want %q", c.r, got, err, c.want)
		}
	}
	for client, want := range map[string]int{"lab-1": 0, "shop": 1} {
		d := policies.Decision{Client: client, Purpose: "research", Verdict: policies.Verdict{Allowed: true}}
		if got, err := program.Findings(t.Context(), d); err != nil || len(got) != want {
			t.Errorf("findings for %s: %q, %v", client, got, err)
		}
	}
}

func TestARuleThatFailsOrNeverEndsRefuses(t *testing.T) {
	program := compile(t, policy(`refuse contains "too high" if to_number(input.reservation.filter) > 5
refuse contains "never" if {
	input.reservation.filter == "1"
	r := numbers.range(1, 1000)
	some a in r; some b in r; some c in r; a + b + c < 0
}`))
	for filter, want := range map[policies.Filter]string{"x": "p.rego:2: to_number", "1": "refuse ran out of time"} {
		_, err := program.Refuse(t.Context(), reservation(filter), "")
		if _, ok := errors.AsType[*policies.Refusal](err); !ok || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", filter, err, want)
		}
	}
}

const oldSyntax = `purposes["a"] = {"description": "old"}
refuse[msg] { re_match("^x", input.reservation.filter); msg := "no x" }`

func TestEverySpellingOfARuleWorks(t *testing.T) {
	for _, body := range []string{
		oldSyntax,
		"import future.keywords.in\n" + `refuse["no x"] { "a" in input.reservation.allow }`,
		"import rego.v1\n" + `refuse contains "no x" if true`,
		`refuse[msg] if msg := "no x"`,
		`refuse["no x"] if "a" in input.reservation.allow`,
		`refuse contains "no x" if print(input.reservation.expires_at)`,
	} {
		if got, err := compile(t, policy(body)).Refuse(t.Context(), reservation("x", "a"), ""); !slices.Equal(got,
			[]string{"no x"}) {
			t.Errorf("%s: %q, %v", body, got, err)
		}
	}
}

func TestReadFS(t *testing.T) {
	got, err := regopolicy.ReadFS(fstest.MapFS{
		"a.rego":        {Data: []byte("\ufeffa\r\n")},
		"team/B.REGO":   {Data: []byte("\xff\xfeb\x00")},
		"..data/a.rego": {Data: []byte("copy")},
		"._a.rego":      {Data: []byte{0}},
		"README.md":     {Data: []byte("text")},
	})
	if want := map[string]string{"a.rego": "a\n", "team/B.REGO": "b"}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := regopolicy.ReadFS(fstest.MapFS{"a.txt": {}}); err == nil {
		t.Error("a folder without Rego passed as an empty policy")
	}
}
