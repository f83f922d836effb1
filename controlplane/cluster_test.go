package controlplane_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/telos-mqtt/telos/controlplane"
	"github.com/telos-mqtt/telos/internal/testenv"
	"github.com/telos-mqtt/telos/policies"
)

const longLease = 20 * time.Second

func asNode(url, name string, lease time.Duration) controlplane.Config {
	return controlplane.Config{DatabaseURL: url, Cluster: &controlplane.ClusterConfig{Node: name, Lease: lease}}
}

func startNode(t *testing.T, config controlplane.Config) *site {
	t.Helper()
	s := start(t, config)
	eventually(t, "the node has a lease", func() bool { return s.Lease() > 0 })
	return s
}

// throughProxy returns a new database's URL, directly and by way of a proxy.
func throughProxy(t *testing.T) (direct, proxied string, proxy *testenv.Proxy) {
	postgres := testenv.StartPostgres(t)
	direct, proxy = postgres.NewDatabase(t), testenv.StartProxy(t, postgres.Addr())
	return direct, strings.Replace(direct, postgres.Addr(), proxy.Addr(), 1), proxy
}

func TestNodesThatStartTogetherMigrateAndInstallOnce(t *testing.T) {
	t.Parallel()
	url := testenv.PostgresURL(t)
	planes, failures := make([]*controlplane.Plane, 4), make([]error, 4)
	var starting sync.WaitGroup
	for i := range planes {
		config := quiet(t, asNode(url, fmt.Sprint("n", i), longLease))
		config.Settings = map[string]string{"strict": "true"}
		starting.Go(func() { planes[i], failures[i] = controlplane.Open(t.Context(), config) })
	}
	starting.Wait()
	must(t, errors.Join(failures...))
	for _, p := range planes {
		equal(t, "revision", p.Snapshot().Revision(), 1)
		equal(t, "lease before Attach", p.Lease(), 0)
		must(t, p.Close())
	}
}

func TestConcurrentWritersSkipNoRevisionOnAnyNode(t *testing.T) {
	t.Parallel()
	const writers, each = 9, 20
	url := testenv.PostgresURL(t)
	var nodes []*site
	for _, name := range []string{"a", "b", "c"} {
		nodes = append(nodes, startNode(t, asNode(url, name, longLease)))
	}
	var writing sync.WaitGroup
	for w := range writers {
		writing.Go(func() {
			for i := range each {
				receipt, err := nodes[w%3].Submit(t.Context(), anonymous,
					reserve(policies.Filter(fmt.Sprint(w, "/", i)), "research"))
				for _, n := range nodes {
					if err != nil || n.broker.inForce().Revision() < receipt.Revision {
						t.Errorf("revision %d was acknowledged (%v) while a node had %d", receipt.Revision, err,
							n.broker.inForce().Revision())
					}
				}
			}
		})
	}
	writing.Wait()
	for _, n := range nodes {
		must(t, n.Close())
		equal(t, "changes enforced", len(n.broker.changes), writers*each)
		for i, c := range n.broker.changes {
			equal(t, "revision", c.Revision, uint64(i+2))
		}
	}
}

// stall holds up the node's next Enforce until the result is called.
func (s *site) stall() (resume func()) {
	resumed := make(chan struct{})
	s.broker.mu.Lock()
	defer s.broker.mu.Unlock()
	s.broker.before = func() { <-resumed }
	resume = sync.OnceFunc(func() { close(resumed) })
	s.t.Cleanup(resume)
	return resume
}

func TestChangeAndItsRepeatWaitForASlowNodeToLoseItsLease(t *testing.T) {
	t.Parallel()
	url := testenv.PostgresURL(t)
	a, b := startNode(t, asNode(url, "a", longLease)), startNode(t, asNode(url, "b", longLease))
	slow := startNode(t, asNode(url, "slow", 2*time.Second))
	resume := slow.stall()
	var writing sync.WaitGroup
	for _, n := range []*site{a, b} {
		writing.Go(func() {
			// The slow node goes on renewing, and must not count those renewals.
			receipt, err := n.Submit(t.Context(), anonymous, reserve("cars/#", "research"))
			if left := slow.Lease(); err != nil || receipt.Revision != 2 || left > 0 {
				t.Errorf("revision %d, %v, while the slow node has a lease of %s", receipt.Revision, err, left)
			}
		})
	}
	writing.Wait()
	slow.expect(503, "GET /readyz", "")
	resume()
	eventually(t, "the slow node has a lease again", func() bool { return slow.Lease() > 0 })
	equal(t, "its revision", slow.broker.inForce().Revision(), 2)
}

func TestSlowNodeWithAChangeOfItsOwnKeepsNoOtherWriterWaiting(t *testing.T) {
	t.Parallel()
	url := testenv.PostgresURL(t)
	a, slow := startNode(t, asNode(url, "a", longLease)), startNode(t, asNode(url, "slow", 2*time.Second))
	stuck, resumed := make(chan struct{}), make(chan struct{})
	slow.broker.mu.Lock()
	slow.broker.before = sync.OnceFunc(func() {
		close(stuck)
		<-resumed
	})
	slow.broker.mu.Unlock()
	var writing sync.WaitGroup
	defer writing.Wait()
	defer close(resumed)
	writing.Go(func() {
		<-stuck
		// On a busy machine its lease is gone already.
		_, _ = slow.Submit(t.Context(), anonymous, reserve("slow", "research"))
	})
	a.submit(anonymous, reserve("first", "research"))
	equal(t, "revision", a.submit(anonymous, reserve("second", "research")).Revision, 3)
}

func TestRepeatIsJudgedAtTheEndOfTheLog(t *testing.T) {
	t.Parallel()
	direct, proxied, proxy := throughProxy(t)
	proxy.CutAt("telos\x00appended") // a notification
	a, deaf := startNode(t, asNode(direct, "a", longLease)), startNode(t, asNode(proxied, "deaf", longLease))
	for range 3 {
		a.submit(anonymous, reserve("cars/#", "research"))
		equal(t, "a change found by polling", deaf.reason("cars/7", "research"), "allowed")
		before := a.Snapshot().Revision()
		var writing sync.WaitGroup
		writing.Go(func() { _, _ = a.Submit(t.Context(), anonymous, reserve("cars/#", "marketing")) })
		eventually(t, "a has committed", func() bool { return a.Snapshot().Revision() > before })
		// To the node that has yet to poll, this looks like what it has already.
		equal(t, "revision", deaf.submit(anonymous, reserve("cars/#", "research")).Revision, before+2)
		writing.Wait()
		a.submit(anonymous, policies.Change{Kind: policies.Unreserve, Filter: "cars/#"})
	}
	equal(t, "a listening connection was silenced", proxy.Silenced() > 0, true)
}

func TestWriterThatFreezesInItsTurnStopsNobodyForLong(t *testing.T) {
	t.Parallel()
	direct, proxied, proxy := throughProxy(t)
	a, frozen := startNode(t, asNode(direct, "a", longLease)), startNode(t, asNode(proxied, "frozen", longLease))
	proxy.CutAt("INSERT INTO changes")
	failed := make(chan error, 1)
	go func() {
		_, err := frozen.Submit(t.Context(), anonymous, reserve("never", "research"))
		failed <- err
	}()
	eventually(t, "the writer is cut off, holding the lock", func() bool { return proxy.Silenced() > 0 })
	equal(t, "revision", a.submit(anonymous, reserve("cars/#", "research")).Revision, 2)
	refused(t, <-failed, policies.Unavailable, "nothing was changed")
	proxy.Heal()
	equal(t, "revision", frozen.submit(anonymous, reserve("later", "research")).Revision, 3)
}

func TestNodesLapseAndStop(t *testing.T) {
	t.Parallel()
	direct, proxied, proxy := throughProxy(t)
	a, cut := startNode(t, asNode(direct, "a", longLease)), startNode(t, asNode(proxied, "cut", time.Second))
	stopped := startNode(t, asNode(direct, "stopped", longLease))
	must(t, stopped.Close())
	equal(t, "lease after Close", stopped.Lease(), 0)
	proxy.Cut()
	eventually(t, "the node has lapsed", func() bool {
		return strings.Contains(a.get("/v1/nodes").at("items.1.state"), "lapsed")
	})
	equal(t, "lease of a lapsed node", cut.Lease(), 0)
	_, err := cut.Submit(t.Context(), anonymous, policies.Change{Kind: policies.Unreserve, Filter: "none"})
	refused(t, err, policies.Unavailable, "no lease")
	a.get("/v1/nodes").says("items.0.state", "up").says("items.2.state", "stopped")

	a.expect(409, "DELETE /v1/nodes/a", "")
	a.do("DELETE /v1/nodes/stopped", "")
	a.expect(404, "DELETE /v1/nodes/stopped", "")
	proxy.Heal()
	eventually(t, "the node has a lease again", func() bool { return cut.Lease() > 0 })
	a.get("/v1/nodes").says("items.1.state", "up")
}

func TestNodeGetsNoLeaseFromALogThatWentBack(t *testing.T) {
	t.Parallel()
	url := testenv.PostgresURL(t)
	a := startNode(t, asNode(url, "a", time.Second))
	conn, err := pgx.Connect(t.Context(), url)
	must(t, err)
	defer conn.Close(t.Context())
	_, err = conn.Exec(t.Context(), "UPDATE head SET revision = 0, hash = ''")
	must(t, err)
	eventually(t, "the lease is gone", func() bool { return a.Lease() == 0 })
	a.expect(503, "GET /v1/settings", "")
}

func TestProcessesThatMustNotShareADatabase(t *testing.T) {
	t.Parallel()
	url := testenv.PostgresURL(t)
	alone := start(t, controlplane.Config{DatabaseURL: url})
	alone.get("/v1/nodes").is("items", "[]")
	openFails(t, asNode(url, "a", 0), "in use by another Telos process")
	must(t, alone.Close())
	startNode(t, asNode(url, "a", 0))
	openFails(t, controlplane.Config{DatabaseURL: url}, "in use by another Telos process")
	openFails(t, asNode(url, "a", 0), `another process is running as the node "a"`)
	openFails(t, asNode("", "b", 0), "Postgres")
}

func TestFlagsOfOneNodeUndoNothing(t *testing.T) {
	t.Parallel()
	url := testenv.PostgresURL(t)
	with := func(name, mode, purpose string) controlplane.Config {
		config := asNode(url, name, longLease)
		if mode != "" {
			config.Settings = map[string]string{"mode": mode}
		}
		if purpose != "" {
			config.PolicyDir = t.TempDir()
			rego := fmt.Appendf(nil, "package telos.policy\n\npurposes[%q] := {}\n", purpose)
			must(t, os.WriteFile(filepath.Join(config.PolicyDir, "p.rego"), rego, 0o600))
		}
		return config
	}
	plain := startNode(t, with("plain", "", ""))
	startNode(t, with("first", "publish", "ours"))
	equal(t, "mode", plain.Snapshot().Settings().Mode, policies.ModePublish)
	startNode(t, with("same", "publish", "ours"))
	startNode(t, with("without", "", ""))
	openFails(t, with("other", "subscribe", ""), "--mode=subscribe contradicts the cluster, where it is publish")
	openFails(t, with("other", "", "theirs"), "differs from the cluster's")
	equal(t, "revision", plain.Snapshot().Revision(), 2)
}
