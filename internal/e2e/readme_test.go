package e2e

import (
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/testenv"
)

// makeRun is `make run` in an empty folder, with the binary already built and on free ports.
func makeRun(t *testing.T, flags ...string) (dir string, addresses harness.Addresses) {
	t.Helper()
	dir = t.TempDir()
	must(t, os.Mkdir(filepath.Join(dir, "bin"), 0o700))
	must(t, os.Symlink(harness.Binary(t), filepath.Join(dir, "bin", "telos")))
	arguments := strings.Join(append(flags, "--mqtt", harness.AnyPort, "--http", harness.AnyPort), " ")
	server := harness.Spawn(t, harness.Command(testenv.Program(t, "make", "make"),
		"-C", dir, "-f", filepath.Join(harness.Root(t), "Makefile"), "--assume-old=build", "run", "ARGS="+arguments))
	harness.Eventually(t, "the server listens", func() bool {
		if !server.Running() {
			t.Fatalf("make run ended:\n%s", server.Output())
		}
		text, err := os.ReadFile(filepath.Join(dir, "telos-data", "server.json"))
		return err == nil && json.Unmarshal(text, &addresses) == nil
	})
	return dir, addresses
}

func TestReadmeWalkThroughWorksAsTyped(t *testing.T) {
	t.Parallel()
	testenv.Program(t, "mosquitto_sub", "mosquitto-clients")
	testenv.Program(t, "curl", "curl")
	_, section, _ := strings.Cut(readProjectFile(t, "README.md"), "## Five minutes\n")
	section, _, _ = strings.Cut(section, "\n## ")
	var tour string
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(section, -1) {
		tour += block[1]
	}
	if tour == "" {
		t.Fatal(`the README has no sh block under "Five minutes"`)
	}
	// With its port left out, a command would reach whatever else runs on this machine.
	for line := range strings.Lines(tour) {
		if strings.HasPrefix(line, "mosquitto_") && !strings.Contains(line, "-p 1883") {
			t.Fatalf("the test cannot move this command to another port: %s", line)
		}
	}
	harness.OnEachDatabase(t, func(t *testing.T, flags ...string) {
		dir, addresses := makeRun(t, flags...)
		ports := strings.NewReplacer(":8080", portOf(t, strings.TrimPrefix(addresses.HTTP, "http://")), "-p 1883",
			"-p "+portOf(t, addresses.MQTT)[1:])
		shell := harness.Command("sh", "-c", ports.Replace(tour))
		shell.Dir, shell.Env = dir, append(shell.Env, "no_proxy=*")
		p := harness.Spawn(t, shell)
		equal(t, "the exit status", p.Wait(t), 0)

		outcomes := regexp.MustCompile(`Berlin|were denied|"status": ?[45]\d\d|Error|curl:|not found|"reason": ?"\w+"|`+
			`warning:|reserved cars|withdrew|Denied at`).FindAllString(p.Output(), -1)
		equalList(t, "the outcomes in\n"+p.Output(), outcomes,
			"Berlin",      // for billing
			"were denied", // for a prohibited purpose
			"were denied", // for none
			"Berlin",      // after the presubscription
			"were denied", // after the withdrawal
			`"reason":"prohibited"`,
			"reserved cars", "withdrew", "Denied at") // on the command line
		_, log, _ := strings.Cut(p.Output(), "SEQ ")
		equal(t, "the deliveries in the log at the end of\n"+p.Output(), strings.Count(log, " delivered "), 2)
	})
}
