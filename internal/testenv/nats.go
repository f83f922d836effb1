package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// NATSServer is a throwaway nats-server with JetStream on a loopback port. It ends with the test that started it.
type NATSServer struct {
	tb                 Owner
	program, dir, addr string
	server             *exec.Cmd // nil while stopped
}

// StartNATS starts a server whose configuration file also holds these lines.
func StartNATS(tb Owner, config ...string) *NATSServer {
	tb.Helper()
	n := &NATSServer{tb: tb, program: GoProgram(tb, "nats-server", NATS), dir: tb.TempDir(), addr: FreeAddr(tb)}
	text := fmt.Sprintf("listen: %q\njetstream { store_dir: %q, max_file_store: 64GB }\n%s\n", n.addr, n.dir,
		strings.Join(config, "\n"))
	n.must(os.WriteFile(filepath.Join(n.dir, "nats.conf"), []byte(text), 0o600))
	tb.Cleanup(n.Kill)
	n.Start()
	return n
}

// Addr returns the host and port that the server listens on.
func (n *NATSServer) Addr() string { return n.addr }

// Start starts a stopped server again, with its data and on its port, and waits until it is ready.
func (n *NATSServer) Start() {
	n.tb.Helper()
	logPath := filepath.Join(n.dir, "log")
	log, err := os.Create(logPath)
	n.must(err)
	defer log.Close()
	server := exec.Command(n.program, "-c", filepath.Join(n.dir, "nats.conf"))
	server.Stdout, server.Stderr = log, log
	endWithParent(server)
	n.must(server.Start())
	n.server = server
	var output []byte
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		output, _ = os.ReadFile(logPath)
		if strings.Contains(string(output), "Server is ready") {
			return
		}
	}
	n.tb.Fatalf("NATS did not start:\n%s", output)
}

// Kill is kill -9, and returns once the server is gone.
func (n *NATSServer) Kill() {
	if n.server != nil {
		_ = n.server.Process.Kill() // fails only if it is gone already
		_ = n.server.Wait()         // reports the signal
		n.server = nil
	}
}

// Wipe deletes all that a stopped server has stored.
func (n *NATSServer) Wipe() { n.must(os.RemoveAll(filepath.Join(n.dir, "jetstream"))) }

func (n *NATSServer) must(err error) {
	n.tb.Helper()
	if err != nil {
		n.tb.Fatal(err)
	}
}
