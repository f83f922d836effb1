package e2e

import (
	"bufio"
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/internal/testenv"
)

func spawnTelos(t *testing.T, env []string, args ...string) *harness.Process {
	t.Helper()
	cmd := harness.Command(harness.Binary(t), args...)
	cmd.Env = append(cmd.Env, env...)
	return harness.Spawn(t, cmd)
}

func expectExit(t *testing.T, p *harness.Process, status int, text string) {
	t.Helper()
	got := p.Wait(t)
	if got != status || !strings.Contains(p.Output(), text) {
		t.Errorf("exit status %d and %q, want %d and %q", got, p.Output(), status, text)
	}
}

func TestHealthCommand(t *testing.T) {
	t.Parallel()
	authority := harness.NewAuthority(t)
	s := harness.New(t, append(authority.ServeFlags(), "--https")...)
	s.Env = []string{"TELOS_ADMIN_TOKEN=a token that the probe is not given"}
	health := func(args ...string) *harness.Process {
		return spawnTelos(t, []string{"TELOS_DATA=" + s.Data}, append([]string{"health"}, args...)...)
	}
	expectExit(t, health(), 3, "no server is running")
	s.Start()
	expectExit(t, health(), 0, "ok")
	expectExit(t, health("--server", s.HTTP), 3, "cannot trust")
	expectExit(t, health("--server", s.HTTP, "--ca-file", authority.File, "--json"), 0, `"database": "up"`)
	s.Signal(syscall.SIGSTOP)
	expectExit(t, health("--timeout", "100ms"), 3, "no answer in 100ms")
	s.Kill()
	expectExit(t, health(), 3, "cannot reach")
}

func TestContainerHasAHealthCheck(t *testing.T) {
	t.Parallel()
	line := regexp.MustCompile(`(?m)^HEALTHCHECK .* CMD \["/usr/bin/telos", "(\w+)"\]$`)
	check := line.FindStringSubmatch(readProjectFile(t, "Dockerfile"))
	if check == nil {
		t.Fatal("the Dockerfile has no HEALTHCHECK that runs telos")
	}
	expectExit(t, spawnTelos(t, []string{"TELOS_DATA=" + harness.Shared(t).Data}, check[1]), 0, "ok")
}

func TestTailBehindNginx(t *testing.T) {
	t.Parallel()
	s := harness.Start(t)
	tail := spawnTelos(t, nil, "audit", "tail", "--server", testenv.StartNginx(t, s.HTTP), "--token", s.Token)
	tail.AwaitOutput(t, "Waiting for decisions")
	s.Client().TryPublish(mqtttest.Packet{Topic: "!RESERVE/behind/nginx", QoS: 1})
	tail.AwaitOutput(t, "behind/nginx")
}

func TestDemoOutlivesAClientThatHangsUp(t *testing.T) {
	t.Parallel()
	scratch := t.TempDir()
	demo := spawnTelos(t, []string{"TMPDIR=" + scratch},
		"demo", "--pace", "0", "--mqtt", harness.AnyPort, "--http", harness.AnyPort)
	demo.AwaitOutput(t, "export TELOS_DATA")
	where := regexp.MustCompile(`Console +http://(\S+)\s+Token +(\S+)`).FindStringSubmatch(demo.Output())

	// Whether "telos audit export | head -1" makes the kernel raise this signal depends on timing, so the test does.
	files, err := filepath.Glob(filepath.Join(scratch, "*", "server.json"))
	must(t, err)
	text, err := os.ReadFile(files[0])
	must(t, err)
	var running struct{ PID int }
	must(t, json.Unmarshal(text, &running))
	process, err := os.FindProcess(running.PID)
	must(t, err)
	must(t, process.Signal(syscall.SIGPIPE))
	expectExit(t, spawnTelos(t, nil, "audit", "verify", "--server", where[1], "--token", where[2]), 0, "")
	if !demo.Running() {
		t.Errorf("the demo has ended:\n%s", demo.Output())
	}
}

// startIntoClosedPipe runs telos as "telos ... 2>&1 | head -1" would.
func startIntoClosedPipe(t *testing.T, scratch string, args ...string) (wait func() error, process *os.Process) {
	t.Helper()
	cmd := harness.Command(harness.Binary(t), append(args, "--mqtt", harness.AnyPort, "--http", harness.AnyPort)...)
	cmd.Env = append(cmd.Env, "TMPDIR="+scratch)
	pipe, err := cmd.StdoutPipe()
	must(t, err)
	cmd.Stderr = cmd.Stdout
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Process.Kill() })
	_, err = bufio.NewReader(pipe).ReadString('\n')
	must(t, err)
	must(t, pipe.Close())
	return cmd.Wait, cmd.Process
}

func TestDemoCleansUpWhenItsOutputCloses(t *testing.T) {
	t.Parallel()
	scratch := t.TempDir()
	wait, _ := startIntoClosedPipe(t, scratch, "demo", "--pace", "1s")
	harness.Eventually(t, "the demo's folder is gone", func() bool {
		left, err := os.ReadDir(scratch)
		return err == nil && len(left) == 0
	})
	must(t, wait())
}

func TestServerOutlivesTheReaderOfItsLog(t *testing.T) {
	t.Parallel()
	data := filepath.Join(t.TempDir(), "data")
	wait, process := startIntoClosedPipe(t, t.TempDir(), "serve", "--data", data)
	var address []string
	harness.Eventually(t, "the server is ready", func() bool {
		text, _ := os.ReadFile(filepath.Join(data, "server.json"))
		address = regexp.MustCompile(`"mqtt":"(.*?)"`).FindStringSubmatch(string(text))
		return address != nil
	})
	c := mqtttest.Join(t, address[1], mqtttest.Options{})
	c.TryPublish(mqtttest.Packet{Topic: "!RESERVE/this/is/logged", QoS: 1})
	c.Command("!RESERVE/home/HASH{operational}")
	must(t, process.Signal(syscall.SIGTERM))
	must(t, wait())
}
