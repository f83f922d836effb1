package e2e

import (
	"cmp"
	"encoding/json"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const (
	module = "github.com/telos-mqtt/telos/"
	mochi  = "github.com/mochi-mqtt/server"
	opa    = "github.com/open-policy-agent/opa"
)

type goPackage struct {
	ImportPath    string
	Imports, Deps []string
	CgoFiles      []string
}

// packages lists the module's packages, without their tests. Paths inside the module are relative.
func packages(t *testing.T) (list []goPackage) {
	t.Helper()
	output, err := exec.Command("go", "list", "-json=ImportPath,Imports,Deps,CgoFiles", module+"...").Output()
	must(t, err)
	for decoder := json.NewDecoder(strings.NewReader(strings.ReplaceAll(string(output), module,
		"./"))); decoder.More(); {
		var p goPackage
		must(t, decoder.Decode(&p))
		list = append(list, p)
	}
	return list
}

func within(path string, folders ...string) bool {
	return slices.ContainsFunc(folders, func(folder string) bool { return strings.HasPrefix(path+"/", folder+"/") })
}

func TestImportTable(t *testing.T) {
	t.Parallel()
	const commands = "./cmd/telos/internal/commands/"
	bans := []struct{ from, except, to, reason string }{
		{"./policies", "", "./broker ./controlplane ./migrations ./web ./cmd ./clients ./internal",
			"the decision stands alone, so that anyone can embed and check it"},
		{"./policies", "./policies/regopolicy", "net/http database/sql os/exec", "a decision does no I/O"},
		{"./policies", "./policies/regopolicy", opa, "the snapshot is compiled, and decides without OPA"},
		{
			"./broker", "", "./controlplane ./migrations ./web ./cmd ./clients",
			"the broker knows the control plane only as a snapshot and an interface",
		},
		{"./broker", "", "./policies/regopolicy " + opa + " github.com/jackc modernc.org/sqlite",
			"no OPA or SQL runs for a message"},
		{
			"./controlplane", "", "./broker ./web ./cmd ./clients " + mochi,
			"the control plane can run without a broker, and knows no MQTT",
		},
		{
			"./migrations", "", "./policies ./broker ./controlplane ./web ./cmd ./clients",
			"migrations are SQL, which must not change with the code",
		},
		{"./web", "", "./broker ./controlplane ./cmd ./clients", "the console is a client of the REST API"},
		// The exceptions start a server, or read a stopped server's data or a folder of evidence.
		{"./cmd/telos/internal", "./cmd/telos/internal/server " + commands + "run " + commands + "operate " + commands +
			"audit",
			"./broker ./controlplane", "the command line is a client of the REST API"},
		{"./cmd/telos/internal", "./cmd/telos/internal/commands", "./cmd/telos/internal/commands",
			"what commands are built from must not know any of them"},
		{"./clients", "", "./broker ./controlplane ./migrations ./web ./cmd " + opa + " " + mochi,
			"a device's program must not carry the server"},
		{
			"./internal/mqtttest", "", "./broker " + mochi,
			"a test client that shares the broker's codec shares its mistakes",
		},
		{"./internal/shipped", "", "./broker ./controlplane ./migrations ./web ./cmd",
			"what several parts share must not tie them to each other"},
	}
	for _, p := range packages(t) {
		for _, ban := range bans {
			if !within(p.ImportPath, ban.from) || within(p.ImportPath, strings.Fields(ban.except)...) {
				continue
			}
			if i := slices.IndexFunc(p.Deps, func(dep string) bool {
				return within(dep, strings.Fields(ban.to)...)
			}); i >= 0 {
				t.Errorf("%s depends on %s, but %s", p.ImportPath, p.Deps[i], ban.reason)
			}
		}
	}
}

// Each package of the broker is listed with all others of the broker that it may import, and why it gets no more.
func TestBrokerPackagesKeepToTheirJobs(t *testing.T) {
	t.Parallel()
	const folder, standsAlone = "./broker/internal/", "it stands alone"
	rules := map[string]struct{ mayImport, reason string }{
		"client": {"codec command engine front gate journal sessionstore stats wire",
			"it reaches messages and other nodes only through the engine"},
		"cluster": {"backlog codec engine gate journal mesh message sessionstore stats topictree unreserved wire",
			"it never touches a client's connection"},
		"engine": {"ackqueue backlog codec command front gate journal message retained sessionstore stats tally " +
			"topictree unreserved wire", "it knows other nodes only as an interface"},
		"gate": {"ackqueue front journal message stats tally wire",
			"its promise must be plain without reading sessions, stores or the cluster"},
		"backlog":      {"codec journal message sessionstore", "it neither decides nor delivers"},
		"retained":     {"journal message sessionstore stats topictree wire", "it neither decides nor delivers"},
		"sessionstore": {"codec journal message wire", "the disk format must not depend on live sessions"},
		"message":      {"codec wire", "a message means the same in memory, on disk and on another node"},
		"ackqueue":     {"journal wire", "the gate writes it without a decision, so it must hold no message"},
		"front":        {"buffers link poller wire", "mochi must not see sessions or messages"},
		"link":         {"buffers poller", "it knows nothing of MQTT"},
	}
	for _, p := range packages(t) {
		name, inBroker := strings.CutPrefix(p.ImportPath, folder)
		for _, imported := range p.Imports {
			other, alsoInBroker := strings.CutPrefix(imported, folder)
			if inBroker && alsoInBroker && !slices.Contains(strings.Fields(rules[name].mayImport), other) {
				t.Errorf("%s imports %s, but %s", p.ImportPath, other, cmp.Or(rules[name].reason, standsAlone))
			}
		}
	}
}

// Whatever is in internal/ but outside internal/shipped is for tests, benchmarks and packaging.
func TestShippedCodeImportsNoTestSupport(t *testing.T) {
	t.Parallel()
	isSupport := func(path string) bool { return within(path, "./internal") && !within(path, "./internal/shipped") }
	for _, p := range packages(t) {
		for _, imported := range p.Imports {
			if !isSupport(p.ImportPath) && isSupport(imported) {
				t.Errorf("%s imports %s, but test support must not reach users; shared code that ships belongs in "+
					"internal/shipped", p.ImportPath, imported)
			}
		}
	}
}

// Each of these libraries has traps, which one package keeps from all others.
func TestOnePackageKnowsEachEngine(t *testing.T) {
	t.Parallel()
	all := packages(t)
	for _, engine := range []string{mochi, opa} {
		var users []string
		for _, p := range all {
			if !within(p.ImportPath, "./internal/bench") && slices.ContainsFunc(p.Imports, func(path string) bool {
				return within(path, engine)
			}) {
				users = append(users, p.ImportPath)
			}
		}
		if len(users) != 1 {
			t.Errorf("%s is imported by %v, want one package", engine, users)
		}
	}
}

func TestModuleInstallsAnywhere(t *testing.T) {
	t.Parallel()
	for _, p := range packages(t) {
		if len(p.CgoFiles) > 0 {
			t.Errorf("%s uses cgo, which a static binary for another system cannot", p.ImportPath)
		}
		if !within(p.ImportPath, strings.Fields("./policies ./broker ./controlplane ./migrations ./web ./cmd/telos "+
			"./clients ./internal")...) {
			t.Errorf("%s is outside the module's folders", p.ImportPath)
		}
	}
	if strings.Contains(readProjectFile(t, "go.mod"), "\nreplace") {
		t.Error("go.mod has a replace directive, which go install refuses")
	}
}
