//go:build unix

package cluster

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
)

// onOneSite runs the tests one after the other on the same cluster.
func onOneSite(s *site, tests ...func(*testing.T, *site)) {
	for _, test := range tests {
		name := runtime.FuncForPC(reflect.ValueOf(test).Pointer()).Name()
		s.t.Run(name[strings.LastIndexByte(name, '.')+1:], func(t *testing.T) {
			view := func(n *node) *node { return &node{Server: n.For(t), name: n.name, mqtt: n.address()} }
			test(t, &site{
				t: t, postgres: s.postgres, database: s.database, nats: s.nats, a: view(s.a), b: view(s.b),
				c: view(s.c),
			})
		})
	}
}

func TestMessages(t *testing.T) {
	onOneSite(prepare(t, "max_payload: 64KB").start(longLease...),
		travelOnlyWhereWanted, reachEveryNodeInOrder, keepOddTopicsAndProperties, passNATSMaxPayload,
		keepTheirRestrictions,
		areRetainedEverywhere, areSharedAcrossNodes, endAtATakeover, haveOneWinnerAmongRivals)
}

func numbers(count int) (payloads []string) {
	for i := range count {
		payloads = append(payloads, fmt.Sprint(i))
	}
	return payloads
}

func travelOnlyWhereWanted(t *testing.T, s *site) {
	in := func(n *node) float64 { return n.Metric("telos_cluster_messages_total", `direction="in"`) }
	first, second, car := s.b.client(t), s.b.client(t), s.a.client(t)
	first.Subscribe("wanted/#", 1)
	second.Subscribe("wanted/+", 1)
	car.Publish("unwanted", "0", 1)
	car.Publish("wanted/x", "1", 1)
	first.Expect("1")
	second.Expect("1")
	equal(t, "messages that b took", in(s.b), 1)
	equal(t, "messages that a sent", s.a.Metric("telos_cluster_messages_total", `direction="out"`), 1)

	first.Unsubscribe("wanted/#")
	second.Disconnect()
	first.Subscribe("wanted/marker", 1) // every node has heard of all the above by its SUBACK
	car.Publish("wanted/x", "2", 1)
	car.Publish("wanted/marker", "3", 1)
	first.Expect("3")
	equal(t, "messages that b took", in(s.b), 2)
	equal(t, "messages that c took", in(s.c), 0)
}

func reachEveryNodeInOrder(t *testing.T, s *site) {
	for qos := range byte(3) {
		topic := fmt.Sprint("order/", qos)
		var subscribers []*mqtttest.Client
		for _, n := range s.nodes() {
			c := n.client(t)
			c.Subscribe(topic, qos)
			subscribers = append(subscribers, c)
		}
		car := s.a.client(t)
		var burst []mqtttest.Packet
		for _, payload := range numbers(500) {
			burst = append(burst, mqtttest.Packet{
				Type: mqtttest.Publish, Topic: topic, Payload: payload, QoS: qos,
				ID: car.NextID() * uint16(min(qos, 1)),
			})
		}
		car.Send(burst...)
		for _, c := range subscribers {
			equal(t, "QoS", c.Expect(numbers(500)...)[0].QoS, qos)
			c.ExpectNothing()
		}
	}
}

func keepOddTopicsAndProperties(t *testing.T, s *site) {
	topics := []string{
		"odd/a.b", "odd/a b", "odd/*", "odd/>", "odd/.", "odd//", "odd/a/b", "odd/ünï 車",
		"odd/" + strings.Repeat("x", 5000),
	}
	c, car := s.b.client(t), s.c.client(t)
	for _, topic := range topics {
		c.Subscribe(topic, 1)
	}
	car.Publish("odd/is-no-match-for-star", "", 1)
	for _, topic := range topics {
		car.Publish(topic, "\x00\xff", 1, mqtttest.User("k", "v"), mqtttest.Text(mqtttest.ResponseTopic, "re.ply"))
		got := c.Expect("\x00\xff")[0]
		equal(t, "topic", got.Topic, topic)
		equal(t, "properties", fmt.Sprint(got.Props.User("k"), got.Props.Text(mqtttest.ResponseTopic)), "[v]re.ply")
	}
}

func passNATSMaxPayload(t *testing.T, s *site) {
	c := s.c.client(t)
	c.Subscribe("large/+", 1)
	large := strings.Repeat("0123456789abcdef", 3<<16) // 3 MiB
	s.a.client(t).Publish("large/a", large+"a", 1)
	s.b.client(t).Publish("large/b", large+"b", 1)
	got := mqtttest.Payloads([]mqtttest.Packet{c.Await(mqtttest.Publish), c.Await(mqtttest.Publish)})
	slices.Sort(got)
	equal(t, "both are whole", slices.Equal(got, []string{large + "a", large + "b"}), true)
}

func keepTheirRestrictions(t *testing.T, s *site) {
	car := s.a.client(t)
	car.Command("!RESERVE/home/HASH{operational,research}")
	billing, research := s.b.client(t), s.c.client(t)
	billing.Subscribe("!AP/home/#{operational/billing}", 1)
	research.Subscribe("!AP/home/#{research}", 1)
	car.Publish("!AIP/home/power{research}", "narrowed", 1)
	car.Retain("home/power", "last tenant")
	equal(t, "purpose", fmt.Sprint(billing.Expect("last tenant")[0].Props.User("telos-purpose")),
		"[operational/billing]")
	research.Expect("narrowed", "last tenant")

	s.b.Reserve("home/#", "marketing", "")
	advertiser := s.c.client(t)
	advertiser.Subscribe("!AP/home/#{marketing}", 1)
	car.Publish("home/power", "next tenant", 1)
	advertiser.Expect("next tenant")
	harness.Eventually(t, "the delivering node has denied it", func() bool {
		return s.b.Metric("telos_messages_denied_total") >= 2
	})
	billing.ExpectNothing()
}

func areRetainedEverywhere(t *testing.T, s *site) {
	s.a.client(t).Retain("kept/1", "old")
	s.a.client(t).Retain("kept/2", "removed")
	c := s.b.client(t)
	c.Subscribe("kept/#", 1)
	c.Expect("old", "removed")
	c.Retain("kept/1", "new")
	c.Retain("kept/2", "")
	for _, n := range s.nodes() {
		late := n.client(t)
		late.Subscribe("kept/#", 1)
		equal(t, "retained flag", late.ExpectOnly("new")[0].Retain, true)
	}
}

func areSharedAcrossNodes(t *testing.T, s *site) {
	s.a.Reserve("jobs/#", "operational,marketing", "")
	var workers []*mqtttest.Client
	for _, n := range s.nodes() {
		c := n.client(t)
		c.Subscribe("$share/g/!AP/jobs/#{operational}", 1)
		c.Subscribe("jobs-done", 1)
		workers = append(workers, c)
	}
	denied := s.b.client(t)
	denied.Subscribe("$share/g/!AP/jobs/#{marketing}", 1)
	s.c.Withdraw("jobs/#", "marketing")
	car := s.a.client(t)
	for _, payload := range numbers(60) {
		car.Publish("jobs/x", payload, 1)
	}
	car.Publish("jobs-done", "done", 1)
	var all []string
	for _, c := range workers {
		before := len(all)
		for p := c.Await(mqtttest.Publish); p.Payload != "done"; p = c.Await(mqtttest.Publish) {
			all = append(all, p.Payload)
		}
		equal(t, "one worker's share", len(all)-before, 20)
	}
	slices.Sort(all)
	equal(t, "distinct jobs", len(slices.Compact(all)), 60)
	denied.ExpectNothing()
}

func endAtATakeover(t *testing.T, s *site) {
	watcher := s.c.client(t)
	watcher.Subscribe("wills/#", 1)
	old := s.a.join(t, mqtttest.Options{
		ID: "twin", Persistent: true, Will: &mqtttest.Packet{Topic: "wills/twin", Payload: "gone", QoS: 1},
	})
	old.Subscribe("twins", 1)
	fresh := s.b.join(t, mqtttest.Options{ID: "twin"})
	equal(t, "session present", fresh.Connack.Present, false)
	equal(t, "DISCONNECT", old.AwaitClose().Code, mqtttest.SessionTakenOver)
	watcher.Expect("gone")
	fresh.Disconnect()
	equal(t, "session present after a clean start",
		s.a.join(t, mqtttest.Options{ID: "twin", Persistent: true}).Connack.Present, false)
}

func haveOneWinnerAmongRivals(t *testing.T, s *site) {
	for round := range 10 {
		o := mqtttest.Options{ID: "rival", Persistent: round%2 == 0}
		var rivals []*mqtttest.Client
		for _, n := range s.nodes() {
			rivals = append(rivals, mqtttest.Open(t, n.address(), o))
		}
		var connecting sync.WaitGroup
		for _, c := range rivals {
			connecting.Go(func() {
				if c.Conn.SendBytes(o.Encode()) == nil {
					_, _ = c.Conn.Receive() // a loser may be refused or taken over
				}
			})
		}
		connecting.Wait()
		alive := 0
		for _, c := range rivals {
			_ = c.Conn.Send(mqtttest.Packet{Type: mqtttest.Pingreq})
			if p, err := c.Conn.Receive(); err == nil && p.Type == mqtttest.Pingresp {
				alive++
			}
		}
		equal(t, "connections under one id", alive, 1)
	}
}

func TestSessionsMoveUnderLoad(t *testing.T) {
	s := prepare(t).start(longLease...)
	load := s.startTraffic()
	mover, sender := load.subscribers[0], load.publishers[1]
	for _, n := range []*node{s.b, s.a, s.b, s.c, s.a, s.c, s.b, s.a, s.c, s.a} {
		mover.moveTo(n)
		sender.moveTo(n)
		load.flows()
	}
	load.end()
	mover.stop()
	equal(t, "QoS 1 messages that came twice and were no resend", mover.repeats, 0)
	harness.Eventually(t, "each session is on one node", func() bool { return len(s.b.List("/v1/clients")) == 9 })
}

func TestMovedSessionKeepsItsPurposesAndQueue(t *testing.T) {
	s := prepare(t).start(longLease...)
	s.a.PutPolicy(`purposes["operational"] := {}
purposes["marketing"] := {}
roles["any"] := {"publish": ["#"], "subscribe": ["#"], "purposes": ["operational", "marketing"]}`)
	s.a.PutPrincipal("alice", "secret-a", "any")
	s.b.PutPrincipal("bob", "secret-b", "any")
	s.c.Reserve("cars/#", "operational,marketing", "")
	alice := mqtttest.Options{ID: "app", Persistent: true, Username: "alice", Password: "secret-a"}
	c := s.c.join(t, alice)
	c.Subscribe("!AP/cars/1{operational}", 2)
	c.Subscribe("!AP/cars/2{marketing}", 1)
	c.Disconnect()
	bob := s.a.join(t, mqtttest.Options{ID: "app", Persistent: true, Username: "bob", Password: "secret-b"})
	equal(t, "another principal's session present", bob.Connack.Present, false)
	bob.Publish("cars/2", "withdrawn since", 1)
	bob.Publish("cars/1", "first", 2)
	s.a.Withdraw("cars/#", "marketing")

	alice.ManualAck = true
	c = s.b.join(t, alice)
	equal(t, "session present", c.Connack.Present, true)
	unacked := c.Expect("first")[0]
	s.b.Kill() // the move is on disk
	s.b.up(t)
	s.awaitWhole()
	alice.ManualAck = false
	c = s.a.join(t, alice)
	again := c.Expect("first")[0]
	equal(t, "the resend", fmt.Sprint(again.ID, again.Dup), fmt.Sprint(unacked.ID, true))
	bob.Publish("cars/1", "second", 1)
	c.ExpectOnly("second")
}

func TestRestoredDataFolderIsStillHeard(t *testing.T) {
	s := prepare(t).start(longLease...)
	c := s.b.client(t)
	c.Subscribe("news", 1)
	s.a.Stop()
	file := filepath.Join(s.a.Data, "broker.db")
	backup, err := os.ReadFile(file)
	equal(t, "reading", err, nil)
	for _, payload := range []string{"before", "after the restore"} {
		s.a.up(t)
		s.a.client(t).Publish("news", payload, 1)
		c.Expect(payload)
		s.a.Stop()
		equal(t, "writing", os.WriteFile(file, backup, 0o600), nil)
	}
}
