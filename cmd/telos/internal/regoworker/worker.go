package regoworker

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"runtime/debug"
	"runtime/metrics"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/telos-mqtt/telos/policies/regopolicy"
)

const (
	// memoryLimit is what a worker may take beyond the program itself.
	memoryLimit = 512 << 20
	stackLimit  = 128 << 20

	// marker is the argument that makes this program a worker.
	marker = "internal-rego-worker"
)

// Install makes regopolicy run users' Rego in workers. In a worker it does the
// work and never returns, so call it before anything else.
func Install() {
	if len(os.Args) != 2 || os.Args[1] != marker {
		regopolicy.Isolate(launch)
		return
	}
	if err := work(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

func work() error {
	// A draining server still needs its workers. They end when it closes their input, or dies.
	signal.Ignore(os.Interrupt, syscall.SIGTERM)
	debug.SetMaxStack(stackLimit)
	debug.SetMemoryLimit(memoryLimit / 2) // collect garbage well before it counts against the limit
	if err := limitMemory(); err != nil {
		return fmt.Errorf("limiting memory: %w", err)
	}
	go watchMemory()
	return regopolicy.ServeWorker(os.Stdin, os.Stdout)
}

// watchMemory is the limit where the system has none. One large allocation can outrun it briefly.
func watchMemory() {
	if systemLimitsMemory {
		return
	}
	sample := []metrics.Sample{{Name: "/memory/classes/total:bytes"}}
	for range time.Tick(10 * time.Millisecond) {
		metrics.Read(sample)
		if sample[0].Value.Uint64() > memoryLimit {
			fmt.Fprintln(os.Stderr, "out of memory")
			os.Exit(1)
		}
	}
}

type process struct {
	io.Reader
	io.Writer
	kill func() string
}

func (p *process) Kill() string { return p.kill() }

func launch() (regopolicy.Worker, error) {
	program, err := executable()
	if err != nil {
		return nil, err
	}
	var lastWords head
	// It gets none of the server's environment. Few threads keep its address space small.
	cmd := &exec.Cmd{
		Path: program, Args: []string{os.Args[0], marker}, Env: []string{"GOMAXPROCS=2", "MALLOC_ARENA_MAX=1"},
		Stderr: &lastWords,
	}
	in, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	out, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	return &process{out, in, sync.OnceValue(func() string {
		// It may have ended already, and how it ended is in its last words.
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		return passedLimit(string(lastWords))
	})}, nil
}

// passedLimit reads what the Go runtime says as it gives up.
func passedLimit(lastWords string) string {
	if strings.Contains(lastWords, "stack overflow") {
		return "the limit on nesting"
	}
	for _, sign := range []string{"out of memory", "cannot allocate memory", "pthread_create failed", "makeslice",
		"growslice"} {
		if strings.Contains(lastWords, sign) {
			return fmt.Sprintf("the limit of %d MiB of memory", memoryLimit>>20)
		}
	}
	return ""
}

// head keeps the start of what is written to it.
type head []byte

func (h *head) Write(p []byte) (int, error) {
	const most = 1024
	*h = append(*h, p[:min(len(p), most-len(*h))]...)
	return len(p), nil
}
