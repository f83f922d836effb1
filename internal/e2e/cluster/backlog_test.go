//go:build unix

package cluster

import (
	"net/http"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
)

func TestBacklogs(t *testing.T) {
	flags := []string{"--queue-overflow", "refuse", "--max-backlog-bytes", "24MiB"}
	s := prepare(t).start(append(flags, longLease...)...)
	s.a.Reserve("cars/#", "operational,marketing", "")
	t.Run("move with their session", func(t *testing.T) { moveWithTheirSession(t, s) })
	t.Run("of a group reach another node", func(t *testing.T) { ofAGroupReachAnotherNode(t, s) })
	t.Run("refuse publishers on every node", func(t *testing.T) { refusePublishersOnEveryNode(t, s) })
}

func (n *node) leave(t *testing.T, id, filter string) {
	t.Helper()
	c := n.join(t, mqtttest.Options{ID: id, Persistent: true})
	c.Subscribe(filter, 1)
	c.Disconnect()
}

func (s *site) awaitNoBacklog(t *testing.T) {
	t.Helper()
	for _, n := range s.nodes() {
		harness.Eventually(t, n.name+" has no backlog", func() bool { return n.Metric("telos_backlog_bytes") == 0 })
	}
}

func moveWithTheirSession(t *testing.T, s *site) {
	s.a.leave(t, "ads", "!AP/cars/moving/+{marketing}")
	pub, kept := s.b.client(t), mqtttest.Numbered("kept", 6000, 2000)
	pub.PublishAll("cars/moving/1", kept[:3000])
	pub.PublishAll("cars/moving/2", mqtttest.Numbered("withdrawn", 1000, 2000))
	pub.PublishAll("cars/moving/3", mqtttest.Numbered("erased", 1000, 2000))
	pub.PublishAll("cars/moving/1", kept[3000:])
	s.c.Withdraw("cars/moving/2", "marketing")
	s.c.Must(http.MethodPost, "/v1/erasures", harness.Object{"filter": "cars/moving/3"})

	ads := mqtttest.Options{ID: "ads", Persistent: true, ManualAck: true}
	equal(t, "session present", s.c.join(t, ads).Connack.Present, true)
	s.c.Kill() // the move is on disk
	s.c.up(t)
	s.awaitWhole()
	pub.Publish("cars/moving/1", "last", 1)
	ads.ManualAck = false
	c := s.b.join(t, ads)
	c.Expect(append(kept, "last")...)
	c.ExpectNothing()
	s.awaitNoBacklog(t)
}

func ofAGroupReachAnotherNode(t *testing.T, s *site) {
	const filter = "$share/g/!AP/cars/shared{operational}"
	s.a.leave(t, "worker-a", filter)
	s.b.leave(t, "worker-b", filter)
	payloads := mqtttest.Numbered("job", 3000, 2000)
	s.c.client(t).PublishAll("cars/shared", payloads)

	worker, missing := s.b.join(t, mqtttest.Options{ID: "worker-b", Persistent: true}), map[string]bool{}
	for _, payload := range payloads {
		missing[payload] = true
	}
	for range payloads {
		delete(missing, worker.Await(mqtttest.Publish).Payload)
	}
	equal(t, "the count of jobs that did not come", len(missing), 0)
	s.awaitNoBacklog(t)
	worker.ExpectNothing()
	s.a.join(t, mqtttest.Options{ID: "worker-a", Persistent: true}).ExpectNothing()
}

func refusePublishersOnEveryNode(t *testing.T, s *site) {
	s.a.leave(t, "billing", "!AP/cars/full{operational}")
	pub, payloads := s.b.client(t), mqtttest.Numbered("trip", 52, 500_000)
	for _, payload := range payloads[:51] { // the last of these finds the queue full
		pub.Publish("cars/full", payload, 1)
	}
	harness.Eventually(t, "b knows of the full queue", func() bool { return s.b.Metric("telos_queues_full") == 1 })
	last := mqtttest.Packet{Topic: "cars/full", Payload: payloads[51], QoS: 1}
	equal(t, "the code", pub.TryPublish(last).Code, mqtttest.QuotaExceeded)

	billing := s.a.join(t, mqtttest.Options{ID: "billing", Persistent: true})
	billing.Expect(payloads[:51]...)
	harness.Eventually(t, "b takes the message", func() bool { return !pub.TryPublish(last).Failed() })
	billing.Expect(last.Payload)
	billing.ExpectNothing()
}
