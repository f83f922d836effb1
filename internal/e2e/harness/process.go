package harness

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/internal/mqtttest"
)

// Process is a running program whose standard output and error are kept, as one text.
type Process struct {
	cmd    *exec.Cmd
	output *transcript
	exited chan struct{}
}

type transcript struct {
	mu   sync.Mutex // guards text
	text strings.Builder
}

func (t *transcript) Write(b []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.Write(b)
}

func (t *transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.String()
}

// Command is exec.Command without the TELOS_ variables of whoever runs the tests.
func Command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "TELOS_") })
	return cmd
}

// Spawn starts cmd, which is killed with its children when the test ends.
func Spawn(tb testing.TB, cmd *exec.Cmd) *Process {
	tb.Helper()
	p, err := spawn(cmd, &transcript{})
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(p.Kill)
	return p
}

func spawn(cmd *exec.Cmd, output *transcript) (*Process, error) {
	cmd.Stdout, cmd.Stderr = output, output
	ownGroup(cmd)
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p := &Process{cmd: cmd, output: output, exited: make(chan struct{})}
	go func() {
		_ = cmd.Wait() // Wait gives the status
		close(p.exited)
	}()
	return p, nil
}

// Output returns what the program has printed so far.
func (p *Process) Output() string { return p.output.String() }

// Running reports whether the program has yet to exit.
func (p *Process) Running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// Kill is kill -9, and returns once the program is gone.
func (p *Process) Kill() {
	if p.Running() {
		killGroup(p.cmd.Process)
		<-p.exited
	}
}

// Wait returns the program's exit status.
func (p *Process) Wait(tb testing.TB) int {
	tb.Helper()
	select {
	case <-p.exited:
	case <-time.After(mqtttest.Patience):
		tb.Fatalf("%v has not exited; it printed:\n%s", p.cmd.Args, tail(p.Output()))
	}
	return p.cmd.ProcessState.ExitCode()
}

// AwaitOutput waits until the program has printed text.
func (p *Process) AwaitOutput(tb testing.TB, text string) {
	tb.Helper()
	poll(func() bool { return !p.Running() || strings.Contains(p.Output(), text) })
	if !strings.Contains(p.Output(), text) {
		tb.Fatalf("%v did not print %q, but:\n%s", p.cmd.Args, text, tail(p.Output()))
	}
}

// Eventually waits until holds does, for a state that no event announces.
func Eventually(tb testing.TB, what string, holds func() bool) {
	tb.Helper()
	if !poll(holds) {
		tb.Fatalf("waited %v in vain until %s", mqtttest.Patience, what)
	}
}

func poll(holds func() bool) bool {
	deadline := time.Now().Add(mqtttest.Patience)
	for pause := 2 * time.Millisecond; !holds(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(pause)
	}
	return true
}

func tail(text string) string { return text[max(0, len(text)-4000):] }
