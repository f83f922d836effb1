package harness

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

// scratch holds the binary and the shared servers' data while Main runs.
var scratch string

// Main is the TestMain of a package that uses the harness. It ends the shared
// servers and removes the binary when the tests are done.
func Main(m *testing.M) {
	// These tests mostly wait, so more of them run at once than there are cores.
	// The command line is parsed later, and wins.
	_ = flag.Set("test.parallel", "8")

	var err error
	scratch, err = os.MkdirTemp("", "telos-e2e-")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer os.RemoveAll(scratch)
	defer stopShared()
	m.Run()
}

var build = sync.OnceValues(func() (string, error) {
	if built := os.Getenv("E2E_BINARY"); built != "" {
		return built, nil
	}
	path := filepath.Join(scratch, "telos")
	output, err := exec.Command("go", "build", "-ldflags=-w", "-o", path, "github.com/telos-mqtt/telos/cmd/telos").
		CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("building telos: %w\n%s", err, output)
	}
	return path, nil
})

// Binary returns the path of telos: E2E_BINARY if that is set, or else built once.
func Binary(tb testing.TB) string {
	tb.Helper()
	if scratch == "" {
		tb.Fatal("this package needs: func TestMain(m *testing.M) { harness.Main(m) }")
	}
	path, err := build()
	if err != nil {
		tb.Fatal(err)
	}
	return path
}

// Root returns the folder that holds go.mod.
func Root(tb testing.TB) string {
	tb.Helper()
	output, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		tb.Fatal(err)
	}
	return filepath.Dir(strings.TrimSpace(string(output)))
}

var shared = struct {
	sync.Mutex // guards servers, and is held while one starts
	servers    map[string]*instance
}{servers: map[string]*instance{}}

// Shared returns the server that all tests asking for these flags share. They
// must keep to topics and client ids of their own, change nothing global, and
// never stop it.
func Shared(tb testing.TB, flags ...string) *Server {
	tb.Helper()
	binary := Binary(tb)
	shared.Lock()
	defer shared.Unlock()
	key := fmt.Sprintf("%q", flags)
	s := &Server{tb: tb, instance: shared.servers[key]}
	if s.instance == nil {
		s.instance = &instance{
			Flags: flags, binary: binary, Data: filepath.Join(scratch, fmt.Sprint("data", len(shared.servers))),
		}
		s.Start()
		shared.servers[key] = s.instance
	}
	tb.Cleanup(s.reportFrom(len(s.Log())))
	return s
}

func stopShared() {
	shared.Lock()
	defer shared.Unlock()
	for _, server := range shared.servers {
		server.process.Kill()
	}
}
