//go:build unix

package cluster

import (
	"errors"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/internal/testenv"
)

func TestMain(m *testing.M) { harness.Main(m) }

const adminToken = "one-token-for-the-whole-cluster"

// longLease is for tests in which no node should lapse, however busy the machine is.
var longLease = []string{"--lease", "20s"}

// site is a cluster with a Postgres and a NATS of its own.
type site struct {
	t        *testing.T
	postgres *testenv.Postgres
	database string
	nats     *testenv.NATSServer
	a, b, c  *node
}

// node is a server whose address may be read while it restarts.
type node struct {
	*harness.Server
	name string

	mu   sync.Mutex // guards mqtt
	mqtt string
}

// prepare returns a site whose nodes have yet to be started.
func prepare(t *testing.T, natsConfig ...string) *site {
	t.Helper()
	t.Parallel()
	return prepareOn(t, testenv.StartNATS(t, natsConfig...))
}

func prepareOn(t *testing.T, nats *testenv.NATSServer) *site {
	t.Helper()
	s := &site{t: t, postgres: testenv.StartPostgres(t), nats: nats}
	s.database = s.postgres.NewDatabase(t)
	s.a, s.b, s.c = s.node("a"), s.node("b"), s.node("c")
	return s
}

func (s *site) node(name string, flags ...string) *node {
	server := harness.New(s.t, slices.Concat([]string{"--db", s.database, "--nats", "nats://" + s.nats.Addr(), "--node",
		name}, flags)...)
	server.Env = []string{"TELOS_ADMIN_TOKEN=" + adminToken}
	return &node{Server: server, name: name}
}

func (s *site) nodes() []*node { return []*node{s.a, s.b, s.c} }

// start starts the three nodes at the same moment, and waits until they have found each other.
func (s *site) start(flags ...string) *site {
	s.t.Helper()
	var starting sync.WaitGroup
	failures := make([]error, 3)
	for i, n := range s.nodes() {
		n.Flags = append(n.Flags, flags...)
		starting.Go(func() { failures[i] = n.try() })
	}
	starting.Wait()
	if err := errors.Join(failures...); err != nil {
		s.t.Fatal(err)
	}
	s.awaitWhole()
	return s
}

func (s *site) awaitWhole() {
	s.t.Helper()
	for _, n := range s.nodes() {
		n.awaitReady(s.t, true)
		n.awaitReachable(s.t, 2)
	}
}

// proxyPostgres puts a proxy between the database and a node that has yet to start.
func (s *site) proxyPostgres(n *node) *testenv.Proxy {
	proxy := testenv.StartProxy(s.t, s.postgres.Addr())
	n.Flags = append(n.Flags, "--db", strings.Replace(s.database, s.postgres.Addr(), proxy.Addr(), 1))
	return proxy
}

func (n *node) try() error {
	err := n.TryStart()
	n.mu.Lock()
	defer n.mu.Unlock()
	n.mqtt = n.MQTT
	return err
}

func (n *node) up(t *testing.T) {
	t.Helper()
	if err := n.try(); err != nil {
		t.Fatal(err)
	}
	n.awaitReady(t, true)
}

func (n *node) address() string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.mqtt
}

func (n *node) awaitReady(t *testing.T, ready bool) {
	t.Helper()
	harness.Eventually(t, "/readyz of "+n.name+" changes", func() bool {
		return (n.Call(http.MethodGet, "/readyz", nil).Status == http.StatusOK) == ready
	})
}

func (n *node) awaitReachable(t *testing.T, others float64) {
	t.Helper()
	harness.Eventually(t, n.name+" sees the others as they are", func() bool {
		return n.Metric("telos_cluster_nodes_reachable") == others
	})
}

// insist repeats a request while the answer is to try again, as a node that is short of its lease gives.
func (n *node) insist(t *testing.T, method, path string, body any) (r harness.Response) {
	t.Helper()
	harness.Eventually(t, n.name+" takes "+method+" "+path, func() bool {
		r = n.Call(method, path, body)
		return r.Status != http.StatusServiceUnavailable
	})
	if r.Status != http.StatusOK {
		t.Fatalf("%s %s on %s: %d %s", method, path, n.name, r.Status, r.Body)
	}
	return r
}

// join connects a client, and tries again while the node says to.
func (n *node) join(t *testing.T, o mqtttest.Options) (c *mqtttest.Client) {
	t.Helper()
	harness.Eventually(t, n.name+" is available", func() bool {
		c = mqtttest.Try(t, n.address(), o)
		return c.Connack.Code != serverUnavailable
	})
	if c.Connack.Code != 0 {
		t.Fatalf("%s refuses %q: %v", n.name, o.ID, c.Connack)
	}
	return c
}

const serverUnavailable = 0x88

func (n *node) client(t *testing.T) *mqtttest.Client {
	t.Helper()
	return n.join(t, mqtttest.Options{})
}

// states returns the state of each node, by name.
func (n *node) states(t *testing.T) map[string]string {
	t.Helper()
	var page struct {
		Items []struct{ Name, State string }
	}
	n.insist(t, http.MethodGet, "/v1/nodes", nil).Decode(&page)
	states := map[string]string{}
	for _, item := range page.Items {
		states[item.Name] = item.State
	}
	return states
}

// refusesToStart fails unless the start does, with all of parts in its output.
func (n *node) refusesToStart(t *testing.T, parts ...string) {
	t.Helper()
	err := n.TryStart()
	if err == nil {
		t.Fatalf("it started with %q", n.Flags)
	}
	contains(t, err.Error(), parts...)
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from: %s", part, text)
		}
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// telos runs the command line against a node, and returns what it printed.
func (n *node) telos(t *testing.T, args ...string) (string, error) {
	cmd := harness.Command(harness.Binary(t), append(args, "--server", n.HTTP)...)
	cmd.Env = append(cmd.Env, "TELOS_TOKEN="+adminToken, "TELOS_ADMIN_TOKEN="+adminToken)
	output, err := cmd.CombinedOutput()
	return string(output), err
}
