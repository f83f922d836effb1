package e2e

import (
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/testenv"
)

// A pageStep is a shell block of a page, with the text block that shows what it prints, if one follows.
type pageStep struct{ commands, shown string }

func stepsOfPage(page string) (steps []pageStep) {
	blocks := regexp.MustCompile("(?s)```sh\n(.*?)```\n(?:\n```text\n(.*?)```)?")
	for _, block := range blocks.FindAllStringSubmatch(page, -1) {
		steps = append(steps, pageStep{commands: block[1], shown: block[2]})
	}
	return steps
}

// A terminal runs each step in a new shell, which has the folder, the umask and the variables that the last one left.
type terminal struct {
	t         *testing.T
	stateFile string
	env       []string
}

func newTerminal(t *testing.T, env ...string) *terminal {
	home := t.TempDir()
	must(t, os.Mkdir(filepath.Join(home, "bin"), 0o700))
	must(t, os.Symlink(harness.Binary(t), filepath.Join(home, "bin", "telos")))
	stateFile := filepath.Join(home, "state")
	must(t, os.WriteFile(stateFile, []byte(`cd "$HOME"`), 0o600))
	env = append(env, "HOME="+home, "PATH="+filepath.Join(home, "bin")+":"+os.Getenv("PATH"), "no_proxy=*")
	return &terminal{t: t, stateFile: stateFile, env: env}
}

func (term *terminal) start(commands string) *harness.Process {
	const saveState = `{ export -p; echo "umask $(umask)"; echo "cd '$PWD'"; } > "$0"`
	shell := harness.Command("sh", "-ec", ". \"$0\"\n"+commands+"\n"+saveState, term.stateFile)
	shell.Env = append(shell.Env, term.env...)
	return harness.Spawn(term.t, shell)
}

// run returns what commands print. They must succeed, unless a comment says that they fail.
func (term *terminal) run(commands string) string {
	term.t.Helper()
	shell := term.start(commands)
	status := shell.Wait(term.t)
	if (status != 0) != strings.Contains(commands, "# fails") {
		term.t.Fatalf("these commands exited with status %d:\n%s\nThey printed:\n%s", status, commands, shell.Output())
	}
	return shell.Output()
}

// asShown matches all of an output. On the page, "…" stands for any text within a line, and columns may be narrower.
func asShown(shown string) *regexp.Regexp {
	pattern := strings.ReplaceAll(regexp.QuoteMeta(shown), "…", ".*")
	return regexp.MustCompile("^" + regexp.MustCompile(" +").ReplaceAllString(pattern, " +") + "$")
}

func TestProductionPageWorksAsTyped(t *testing.T) {
	t.Parallel()
	testenv.Program(t, "mosquitto_sub", "mosquitto-clients")
	testenv.Program(t, "curl", "curl")
	testenv.Program(t, "openssl", "openssl")
	testenv.Program(t, "psql", "postgresql")
	postgres := testenv.StartPostgres(t).Addr()
	postgresHost, postgresPort, err := net.SplitHostPort(postgres)
	must(t, err)
	term := newTerminal(t, "PGHOST="+postgresHost, "PGPORT="+postgresPort, "PGUSER=postgres", "PGDATABASE=postgres")
	// The page makes a role telos with no special rights, so the test server's superuser must give up that name.
	term.run(`psql -U telos -c 'CREATE ROLE postgres SUPERUSER LOGIN'; psql -c 'ALTER ROLE telos RENAME TO initdb'`)

	page := strings.NewReplacer(
		"0.0.0.0", "127.0.0.1", "localhost:5432", postgres,
		"8883", portOf(t, testenv.FreeAddr(t))[1:], "8443", portOf(t, testenv.FreeAddr(t))[1:],
	).Replace(readProjectFile(t, "docs/production.md"))
	compared := 0
	for _, step := range stepsOfPage(page) {
		if strings.HasPrefix(step.commands, "telos serve") {
			term.start(step.commands).AwaitOutput(t, `"msg":"ready"`)
			continue
		}
		output := term.run(step.commands)
		if step.shown == "" {
			continue
		}
		compared++
		if !asShown(step.shown).MatchString(output) {
			t.Errorf("these commands:\n%s\nprinted:\n%s\nbut the page shows:\n%s", step.commands, output, step.shown)
		}
	}
	equal(t, "the count of outputs that were compared", compared, strings.Count(page, "```text"))

	metrics := term.run(`curl -fsS --cacert ca.pem "$TELOS_SERVER/metrics"`)
	for _, series := range seriesInAlerts(t, term.run("cat alerts.yml")) {
		equal(t, "the server has the metric "+series, strings.Contains(metrics, "\n"+series+" "), true)
	}
}

// seriesInAlerts returns the metrics that a file of Prometheus rules asks for, each with its labels.
func seriesInAlerts(t *testing.T, rules string) (series []string) {
	var file struct {
		Groups []struct {
			Name  string
			Rules []struct {
				Alert, Expr, For string
				Annotations      struct{ Summary string }
			}
		}
	}
	decoder := yaml.NewDecoder(strings.NewReader(rules))
	decoder.KnownFields(true) // as Prometheus does
	must(t, decoder.Decode(&file))
	for _, group := range file.Groups {
		for _, rule := range group.Rules {
			found := regexp.MustCompile(`telos_\w+(\{.*?\})?`).FindAllString(rule.Expr, -1)
			// Prometheus itself makes the metric "up".
			if len(found) == 0 && !strings.HasPrefix(rule.Expr, "up{") {
				t.Errorf("the alert %s asks for no metric of Telos", rule.Alert)
			}
			series = append(series, found...)
		}
	}
	if len(series) == 0 {
		t.Fatal("the page has no alert rules")
	}
	return series
}
