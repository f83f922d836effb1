package harness

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/internal/testenv"
)

// AnyPort is a loopback address whose port the server picks.
const AnyPort = "127.0.0.1:0"

// Server is one `telos serve` with its data, as one test sees it.
type Server struct {
	*instance
	tb testing.TB
}

type instance struct {
	Flags []string // read at each start
	Env   []string // read at each start
	Data  string   // the data folder
	Token string   // the admin token
	Addresses
	HTTPClient *http.Client // nil for plain HTTP

	binary  string
	log     transcript // of all starts
	process *Process
	stopped bool // on purpose
}

// Addresses say where a server listens. They change at each start.
type Addresses struct {
	HTTP                 string // a URL
	MQTT, MQTTS, WS, WSS string // host:port
	PID                  int
}

// New returns a server with an empty data folder, yet to be started. It ends with the test.
func New(tb testing.TB, flags ...string) *Server {
	tb.Helper()
	s := &Server{
		tb: tb, instance: &instance{Flags: flags, binary: Binary(tb), Data: filepath.Join(tb.TempDir(), "data")},
	}
	tb.Cleanup(s.Kill)
	tb.Cleanup(s.reportFrom(0))
	return s
}

// Start starts a new server.
func Start(tb testing.TB, flags ...string) *Server {
	tb.Helper()
	s := New(tb, flags...)
	s.Start()
	return s
}

// OnEachDatabase runs test in parallel with the flags for SQLite and for a new Postgres.
func OnEachDatabase(t *testing.T, test func(t *testing.T, flags ...string)) {
	t.Run("sqlite", func(t *testing.T) {
		t.Parallel()
		test(t)
	})
	t.Run("postgres", func(t *testing.T) {
		t.Parallel()
		test(t, "--db", testenv.PostgresURL(t))
	})
}

// For returns the same server for use in a subtest.
func (s *Server) For(tb testing.TB) *Server { return &Server{tb: tb, instance: s.instance} }

// Start starts the server on its data, and returns once it listens.
func (s *Server) Start() {
	s.tb.Helper()
	if err := s.TryStart(); err != nil {
		s.tb.Fatal(err)
	}
}

// TryStart is Start for a server that may refuse. The error holds what it printed.
func (s *Server) TryStart() error {
	cmd := Command(s.binary, slices.Concat([]string{"serve", "--data", s.Data, "--mqtt", AnyPort, "--http", AnyPort},
		s.Flags)...)
	// The login key then stays out of the configuration folder of whoever runs the tests.
	cmd.Env = append(cmd.Env, "XDG_CONFIG_HOME="+s.Data+".config")
	cmd.Env = append(cmd.Env, s.Env...)
	logged := len(s.Log())
	p, err := spawn(cmd, &s.log)
	if err != nil {
		return err
	}
	s.process, s.stopped = p, false
	if !poll(func() bool { return !p.Running() || s.readAddresses() }) || !p.Running() {
		s.Kill()
		return fmt.Errorf("telos serve did not start (%v):\n%s", cmd.ProcessState, tail(s.Log()[logged:]))
	}
	for _, variable := range s.Env {
		if token, given := strings.CutPrefix(variable, "TELOS_ADMIN_TOKEN="); given {
			s.Token = token
			return nil
		}
	}
	token, err := os.ReadFile(filepath.Join(s.Data, "admin-token"))
	s.Token = strings.TrimSpace(string(token))
	if errors.Is(err, os.ErrNotExist) {
		return nil // it was given in another way, and the test knows it
	}
	return err
}

// readAddresses goes by the process id, since a crash leaves the old file behind.
func (s *Server) readAddresses() bool {
	text, err := os.ReadFile(filepath.Join(s.Data, "server.json"))
	s.Addresses = Addresses{}
	return err == nil && json.Unmarshal(text, &s.Addresses) == nil && s.PID == s.process.cmd.Process.Pid
}

// Signal sends the server a signal.
func (s *Server) Signal(signal os.Signal) {
	s.tb.Helper()
	if err := s.process.cmd.Process.Signal(signal); err != nil {
		s.tb.Fatal(err)
	}
}

// Kill is kill -9, and returns once the process is gone.
func (s *Server) Kill() {
	s.stopped = true
	if s.process != nil {
		s.process.Kill()
	}
}

// Stop sends SIGTERM, on which the server must exit with status 0.
func (s *Server) Stop() {
	s.tb.Helper()
	s.Signal(syscall.SIGTERM)
	s.AwaitExit()
}

// AwaitExit waits for a server that was told to stop, which must exit with status 0.
func (s *Server) AwaitExit() {
	s.tb.Helper()
	s.stopped = true
	if status := s.process.Wait(s.tb); status != 0 {
		s.tb.Fatalf("the server exited with status %d", status)
	}
}

// Restart is Stop and Start.
func (s *Server) Restart() {
	s.tb.Helper()
	s.Stop()
	s.Start()
}

// Crash is Kill and Start.
func (s *Server) Crash() {
	s.tb.Helper()
	s.Kill()
	s.Start()
}

// Log returns all that the server has printed, over all its starts.
func (s *Server) Log() string { return s.log.String() }

// AwaitLog waits for a line of the log that holds all of parts, and returns it.
func (s *Server) AwaitLog(parts ...string) (line string) {
	s.tb.Helper()
	Eventually(s.tb, fmt.Sprintf("a line of the log holds %q", parts), func() bool {
		for line = range strings.Lines(s.Log()) {
			if !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(line, part) }) {
				return true
			}
		}
		return false
	})
	return line
}

// Join connects an MQTT client, which must be let in.
func (s *Server) Join(o mqtttest.Options) *mqtttest.Client {
	s.tb.Helper()
	return mqtttest.Join(s.tb, s.MQTT, o)
}

// Try connects an MQTT client, which may be refused.
func (s *Server) Try(o mqtttest.Options) *mqtttest.Client {
	s.tb.Helper()
	return mqtttest.Try(s.tb, s.MQTT, o)
}

// Client connects an anonymous MQTT 5 client with a clean session.
func (s *Server) Client() *mqtttest.Client {
	s.tb.Helper()
	return s.Join(mqtttest.Options{})
}

// reportFrom returns the check that ends each test: the server has not died,
// and a failure comes with the log from that offset on.
func (s *Server) reportFrom(offset int) func() {
	return func() {
		if s.process != nil && !s.stopped && !s.process.Running() {
			s.tb.Errorf("the server died: %v", s.process.cmd.ProcessState)
		}
		if s.tb.Failed() {
			s.tb.Logf("the end of the server's log:\n%s", tail(s.Log()[offset:]))
		}
	}
}
