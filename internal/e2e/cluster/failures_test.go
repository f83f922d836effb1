//go:build unix

package cluster

import (
	"net/http"
	"syscall"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/internal/testenv"
)

func (n *node) withdrawMarketing(t *testing.T) {
	t.Helper()
	n.insist(t, http.MethodPost, "/v1/withdrawals", harness.Object{
		"filter": "cars/#", "purposes": []string{"marketing"},
	})
}

func (n *node) awaitState(t *testing.T, name, state string) {
	t.Helper()
	harness.Eventually(t, name+" is "+state, func() bool { return n.states(t)[name] == state })
}

func TestKilledNodeComesBackWithAllThatWasAcknowledged(t *testing.T) {
	s := prepare(t).start()
	load := s.startTraffic()
	advertiser := mqtttest.Options{ID: "advertiser", Persistent: true}
	c := s.c.join(t, advertiser)
	c.Subscribe("!AP/cars/7{marketing}", 1)
	c.Disconnect()
	car := s.a.client(t)
	car.Publish("cars/7", "queued before the crash", 1)

	s.c.Kill()
	car.Publish("cars/7", "waiting in NATS", 1)
	car.Retain("news", "while away")
	s.a.withdrawMarketing(t)
	s.b.awaitState(t, "c", "lapsed")
	load.flowsFrom(load.publishers[:4], load.subscribers[:2])

	s.c.up(t)
	c = s.c.join(t, advertiser)
	equal(t, "session present", c.Connack.Present, true)
	c.Subscribe("news", 1)
	c.ExpectOnly("while away")
	load.flows()

	s.a.Kill()
	s.a.up(t)
	load.flows()
	load.end()
}

func TestFrozenNodeDeliversNothingThatWasWithdrawnMeanwhile(t *testing.T) {
	s := prepare(t).start()
	load := s.startTraffic()
	waiting := newBacklog(t, s.c, s.c, "cars/7")
	live := s.c.client(t)
	live.Subscribe("!AP/cars/8{marketing}", 1)
	live.Subscribe("!AP/cars/9{operational}", 1)
	car, localCar := s.a.client(t), s.c.client(t)

	s.c.Signal(syscall.SIGSTOP)
	harness.Eventually(t, "c has stopped", func() bool { return s.a.Metric("telos_cluster_nodes_reachable") == 1 })
	car.Publish("cars/8", "published while it was allowed", 1)
	car.Publish("cars/9", "still allowed", 1)
	s.a.withdrawMarketing(t)
	waiting.release()
	localCar.Send(mqtttest.Packet{
		Type: mqtttest.Publish, Topic: "cars/8", Payload: "in the frozen node's socket", QoS: 1, ID: 1,
	})
	load.flowsFrom(load.publishers[:4], load.subscribers[:2])
	s.c.Signal(syscall.SIGCONT)

	localCar.Await(mqtttest.Puback)
	live.Expect("still allowed")
	live.ExpectNothing()
	waiting.ExpectNothing()
	load.flows()
	load.end()
}

func TestNodeCutFromPostgresHoldsDeliveriesUntilItHasCaughtUp(t *testing.T) {
	s := prepare(t)
	proxy := s.proxyPostgres(s.c)
	load := s.start().startTraffic()
	waiting := newBacklog(t, s.c, s.a, "cars/7")
	var made struct{ Token string }
	s.a.insist(t, http.MethodPost, "/v1/tokens", harness.Object{"name": "auditor", "scope": "auditor"}).Decode(&made)
	asAuditor := func() int {
		return s.c.Call(http.MethodGet, "/v1/reservations", nil, "Authorization", "Bearer "+made.Token).Status
	}
	harness.Eventually(t, "the token works on c", func() bool { return asAuditor() == http.StatusOK })

	proxy.Cut()
	s.b.withdrawMarketing(t)
	// The acknowledgement itself says that the lease is over: none of these waits.
	equal(t, "/readyz", s.c.Call(http.MethodGet, "/readyz", nil).Status, http.StatusServiceUnavailable)
	equal(t, "/healthz", s.c.Call(http.MethodGet, "/healthz", nil).Status, http.StatusOK)
	equal(t, "CONNACK", s.c.Try(mqtttest.Options{}).Connack.Code, serverUnavailable)
	delivered := s.c.Metric("telos_messages_delivered_total")
	waiting.release()
	s.b.insist(t, http.MethodDelete, "/v1/tokens/auditor", nil)
	equal(t, "a revoked token", asAuditor(), http.StatusServiceUnavailable)
	load.flowsFrom(load.publishers[:4], load.subscribers[:2])
	equal(t, "deliveries without a lease", s.c.Metric("telos_messages_delivered_total"), delivered)

	proxy.Heal()
	s.c.awaitReady(t, true)
	harness.Eventually(t, "the token is refused on c", func() bool { return asAuditor() == http.StatusUnauthorized })
	waiting.ExpectNothing()
	load.flows()
	load.end()
}

func TestPostgresRestart(t *testing.T) {
	s := prepare(t).start()
	load := s.startTraffic()
	waiting := newBacklog(t, s.b, s.a, "cars/7")

	s.postgres.Stop()
	refused := s.a.Call(http.MethodPut, "/v1/reservations", harness.Object{"filter": "x", "allow": []string{}})
	equal(t, "a change without the database", refused.Status, http.StatusServiceUnavailable)
	for _, n := range s.nodes() {
		n.awaitReady(t, false)
	}
	s.postgres.Start()

	s.c.withdrawMarketing(t)
	waiting.release()
	waiting.ExpectNothing()
	load.flows()
	load.end()
}

func TestNATSRestart(t *testing.T) {
	s := prepare(t).start(longLease...)
	load := s.startTraffic()
	live, car := s.b.client(t), s.a.client(t)
	live.Subscribe("!AP/cars/7{marketing}", 1)
	live.Subscribe("!AP/cars/8{operational}", 1)

	s.nats.Kill()
	car.Publish("cars/7", "published while it was allowed", 1)
	car.Publish("cars/8", "still allowed", 1)
	s.c.withdrawMarketing(t) // policy needs no NATS
	load.flowsFrom(load.publishers[:2], load.subscribers[:1])
	s.nats.Start()
	live.Expect("still allowed")
	load.flows()

	// What waits for NATS is on disk.
	s.nats.Kill()
	car.Publish("cars/8", "outlives its node", 1)
	s.a.Kill()
	s.nats.Start()
	s.a.up(t)
	live.Expect("outlives its node")
	load.flows()
	load.end()
}

func TestShortPartitionFromNATS(t *testing.T) {
	s := prepare(t)
	proxy := testenv.StartProxy(t, s.nats.Addr())
	s.c.Flags = append(s.c.Flags, "--nats", "nats://"+proxy.Addr())
	load := s.start(longLease...).startTraffic()

	proxy.Cut()
	s.a.awaitReachable(t, 1)
	load.flowsFrom(load.publishers[4:], load.subscribers[2:])
	// c has messages for this session that it will send to a, so the session must stay there for now.
	mover := load.subscribers[0]
	equal(t, "CONNACK", s.b.Try(mqtttest.Options{ID: mover.id, Persistent: true}).Connack.Code, serverUnavailable)
	mover.home.Store(s.b)
	mover.hangUp()
	proxy.Heal()

	mover.moveTo(s.b)
	load.flows()
	load.end()
}

func TestNodeThatIsLostForGood(t *testing.T) {
	s := prepare(t).start()
	stranded := mqtttest.Options{ID: "stranded", Persistent: true}
	c := s.c.join(t, stranded)
	c.Subscribe("cars/#", 1)
	c.Retain("news", "published on c")
	watcher := s.a.client(t)
	watcher.Subscribe("news", 1)
	watcher.Expect("published on c")
	equal(t, "removing a running node", s.a.Call(http.MethodDelete, "/v1/nodes/c", nil).Status, http.StatusConflict)
	equal(t, "removing an unknown node", s.a.Call(http.MethodDelete, "/v1/nodes/nobody", nil).Status,
		http.StatusNotFound)

	s.c.Kill()
	car := s.a.client(t)
	car.Publish("cars/7", "lost with the node", 1)
	equal(t, "CONNACK while c may be restarting", s.b.Try(stranded).Connack.Code, serverUnavailable)
	s.a.awaitState(t, "c", "lapsed")
	contains(t, s.a.insist(t, http.MethodGet, "/v1/reports/access", nil).Body, "The node c has been out of touch")
	c = s.b.join(t, stranded)
	equal(t, "session present", c.Connack.Present, false)
	c.Subscribe("news", 1)
	c.ExpectOnly("published on c")

	output, err := s.a.telos(t, "nodes", "remove", "c")
	equal(t, output, err, nil)
	equal(t, "nodes", len(s.b.states(t)), 2)
	contains(t, s.b.insist(t, http.MethodGet, "/v1/audit", nil).Body, "the node was removed without having stored")
	sent := s.a.Metric("telos_cluster_messages_total", `direction="out"`)
	car.Publish("cars/7", "wanted by nobody", 1)
	equal(t, "messages sent", s.a.Metric("telos_cluster_messages_total", `direction="out"`), sent)
	s.c.refusesToStart(t, "was removed from the cluster")

	s.c = s.node("c")
	s.c.up(t)
	c = s.c.client(t)
	c.Subscribe("news", 1)
	c.Expect("published on c")
	car.Publish("news", "to the new c", 1)
	c.Expect("to the new c")
}

func TestClientThatMovesWhileItsNodeIsDownStartsAfresh(t *testing.T) {
	s := prepare(t).start(longLease...)
	mover := mqtttest.Options{ID: "mover", Persistent: true}
	s.c.join(t, mover).Subscribe("cars/7", 1)
	s.c.Stop()
	s.a.client(t).Publish("cars/7", "left behind", 1)
	c := s.b.join(t, mover)
	equal(t, "session present", c.Connack.Present, false)

	s.c.up(t)
	equal(t, "sessions left on c", s.c.Metric("telos_sessions"), 0)
	equal(t, "the loss is counted", s.c.Metric("telos_messages_dropped_total", `cause="session_ended"`), 1)
	c.ExpectNothing()
}

func TestNodesRebuildWhatNATSHasLost(t *testing.T) {
	s := prepare(t).start(longLease...)
	c, car := s.b.client(t), s.a.client(t)
	c.Subscribe("news", 1)
	s.nats.Kill()
	s.nats.Wipe()
	s.a.awaitReachable(t, 0)
	s.nats.Start()
	harness.Eventually(t, "messages cross again", func() bool {
		car.Publish("news", "again", 1)
		return len(c.Drain()) > 0
	})
	s.awaitWhole()
	late := s.c.client(t)
	late.Subscribe("later", 1)
	harness.Eventually(t, "a new subscription is served", func() bool {
		car.Publish("later", "too", 1)
		return len(late.Drain()) > 0
	})
}
