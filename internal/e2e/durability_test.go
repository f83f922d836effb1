package e2e

import (
	"bytes"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/internal/testenv"
)

// acrossEachRestart runs test with a SIGTERM and with a kill -9 as its restart.
func acrossEachRestart(t *testing.T, test func(t *testing.T, s *stage, restart func())) {
	t.Parallel()
	for name, restart := range map[string]func(
		*harness.Server,
	){"SIGTERM": (*harness.Server).Restart, "kill -9": (*harness.Server).Crash} {
		run(t, name, func(t *testing.T) {
			s := ownStage(t)
			test(t, s, func() { restart(s.Server) })
		})
	}
}

func TestAcknowledgedChangesAreInForceBeforeTheFirstClient(t *testing.T) {
	t.Parallel()
	harness.OnEachDatabase(t, func(t *testing.T, flags ...string) {
		s := ownStage(t, append(flags, "--mode", "publish")...)
		s.Reserve(s.at("~/rest"), "a,b", "")
		s.Withdraw(s.at("~/rest"), "b")
		s.command("!PBAC/PRESUB/~/~/HASH{a}")
		c, topics := s.client(), numbered(30)
		for _, topic := range topics {
			c.Command(s.at("!RESERVE/~/" + topic + "{a}"))
		}
		s.Crash()

		denied, legacy := s.subscriber("!AP/~/HASH{b}"), s.join(mq.Options{ID: "~"})
		legacy.Subscribe(s.at("~/#"), 1)
		topics = append(topics, "rest")
		for _, topic := range topics {
			denied.Publish(s.at("~/"+topic), topic, 1)
		}
		denied.ExpectNothing()
		legacy.ExpectOnly(topics...)
	})
}

func TestSessionsSurviveWithTheirPurposesOptionsAndQueues(t *testing.T) {
	acrossEachRestart(t, func(t *testing.T, s *stage, restart func()) {
		s.command("!RESERVE/~/HASH{a}")
		c := s.session("~")
		c.SubscribeWith(mq.Filter{Filter: s.at("!AP/~/x{a}"), QoS: 2, NoLocal: true, RetainAsPublished: true},
			mq.Int(mq.SubscriptionID, 6))
		c.Subscribe(s.at("$share/g/!AP/~/shared{a}"), 1)
		c.Subscribe(s.at("!AP/~/left{a}"), 1)
		c.Unsubscribe(s.at("~/left"))
		c.Disconnect()
		s.client().Publish(s.at("~/x"), "first", 2, everyProperty...)
		s.publish("~/x", numbered(20)...)
		restart()
		s.publish("~/shared", "between")
		restart()

		c = s.session("~")
		equal(t, "Session Present", c.Connack.Present, true)
		c.Publish(s.at("~/x"), "its own", 1)
		s.publish("~/left", "unsubscribed")
		s.client().Retain(s.at("~/x"), "live")
		got := c.ExpectOnly(slices.Concat([]string{"first"}, numbered(20), []string{"between", "live"})...)
		equal(t, "the QoS", got[0].QoS, 2)
		equal(t, "the content type", got[0].Props.Text(mq.ContentType), "text/plain")
		equalList(t, "the user properties", got[0].Props.User("b"), "1", "1")
		equalList(t, "telos-purpose", got[0].Props.User("telos-purpose"), "a")
		equalList(t, "the identifiers", subscriptionIDs(got[22]), 6)
		equal(t, "RETAIN as published", got[22].Retain, true)
	})
}

func TestRetainedMessagesSurviveAndClearedOnesStayCleared(t *testing.T) {
	acrossEachRestart(t, func(t *testing.T, s *stage, restart func()) {
		pub := s.client()
		pub.Retain(s.at("~/kept"), "old")
		pub.Retain(s.at("~/kept"), "new", everyProperty...)
		pub.Retain(s.at("!AIP/~/narrowed{a}"), "narrowed")
		pub.Retain(s.at("~/cleared"), "cleared")
		pub.Retain(s.at("~/cleared"), "")
		restart()
		expectEveryProperty(t, s.subscriber("~/#").ExpectOnly("new")[0])
		s.subscriber("!AP/~/narrowed{a}").ExpectOnly("narrowed")
	})
}

func TestDiscardedSessionStaysDiscarded(t *testing.T) {
	acrossEachRestart(t, func(t *testing.T, s *stage, restart func()) {
		s.offline("~", "~", 1)
		s.publish("~", "queued")
		s.join(mq.Options{ID: "~"})
		restart()
		c := s.session("~")
		equal(t, "Session Present", c.Connack.Present, false)
		c.ExpectNothing()
	})
}

func TestClocksRunOnAcrossARestart(t *testing.T) {
	acrossEachRestart(t, func(t *testing.T, s *stage, restart func()) {
		s.offline("~watcher", "~/#", 1)
		s.join(mq.Options{ID: "~short", Persistent: true, Props: mq.Props{mq.Int(mq.SessionExpiry, 1)}}).Disconnect()
		for id, delay := range map[string]uint32{"~soon": 2, "~late": 3600} {
			s.join(mq.Options{ID: id, Persistent: true, Will: s.will("~/will", id, mq.Int(mq.WillDelay, delay))}).Drop()
			s.awaitOffline(id)
		}
		pub := s.client()
		pub.Retain(s.at("~/short"), "short", mq.Int(mq.MessageExpiry, 1))
		pub.Retain(s.at("~/long"), "long", mq.Int(mq.MessageExpiry, 1000))
		published := time.Now()
		restart()
		letPass(time.Until(published.Add(2100 * time.Millisecond)))

		watcher := s.session("~watcher")
		got := []mq.Packet{watcher.Await(mq.Publish), watcher.Await(mq.Publish)}
		equalList(t, "the messages", sorted(mq.Payloads(got)), "long", "~soon")
		if left := s.subscriber("~/#").ExpectOnly("long")[0].Props.Int(mq.MessageExpiry); left > 998 || left == 0 {
			t.Errorf("the retained message has %d s left", left)
		}
		equal(t, "Session Present after its expiry", s.session("~short").Connack.Present, false)
		watcher.ExpectNothing()
		s.join(mq.Options{ID: "~late"})
		watcher.Expect("~late")
	})
}

func TestWillsOfConnectedClientsWhenTheBrokerEnds(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	s.offline("~watcher", "~", 1)
	after := func(restart func()) []string {
		s.join(mq.Options{Will: s.will("~", "clean")})
		s.join(mq.Options{Will: s.will("~", "persistent"), Persistent: true})
		restart()
		watcher := s.session("~watcher")
		defer watcher.Disconnect()
		return sorted(mq.Payloads(watcher.Drain()))
	}
	equalList(t, "the wills after kill -9", after(s.Crash), "persistent")
	equalList(t, "the wills after SIGTERM", after(s.Restart), "clean", "persistent")
}

func TestUnacknowledgedMessagesKeepTheirIDsAcrossARestart(t *testing.T) {
	acrossEachRestart(t, func(t *testing.T, s *stage, restart func()) {
		o := mq.Options{ID: "~", Persistent: true, ManualAck: true}
		c, pub := s.join(o), s.client()
		c.Subscribe(s.root, 2)
		pub.Publish(s.root, "done", 1)
		c.Ack(c.Expect("done")[0])
		pub.Publish(s.root, "released", 2)
		pub.Publish(s.root, "two", 2)
		pub.Publish(s.root, "one", 1)
		first := c.Expect("released", "two", "one")
		c.Ack(first[0])
		c.Await(mq.Pubrel)
		restart()

		c = s.join(o)
		release, again := c.Await(mq.Pubrel), c.ExpectOnly("two", "one")
		equalList(t, "the ids", []uint16{release.ID, again[0].ID, again[1].ID}, first[0].ID, first[1].ID, first[2].ID)
		equalList(t, "DUP", []bool{again[0].Dup, again[1].Dup}, true, true)
	})
}

// MQTT-3.10.4-3: a delivery that has begun is completed after UNSUBSCRIBE, for the purpose that it began under.
func TestDeliveryBegunBeforeUnsubscribeKeepsItsPurposeAcrossARestart(t *testing.T) {
	acrossEachRestart(t, func(t *testing.T, s *stage, restart func()) {
		s.Reserve(s.at("~/#"), "a,b", "")
		o := mq.Options{ID: "~", Persistent: true, ManualAck: true}
		c := s.join(o)
		for _, topic := range []string{"kept", "withdrawn"} {
			c.Subscribe(s.at("!AP/~/"+topic+"{a}"), 1)
			s.publish("~/"+topic, topic)
			c.Expect(topic)
			c.Unsubscribe(s.at("~/" + topic))
		}
		c.Subscribe(s.at("!AP/~/withdrawn{b}"), 1)
		s.Withdraw(s.at("~/withdrawn"), "a")
		restart()

		again := s.join(o).ExpectOnly("kept")[0]
		equalList(t, "the purpose", again.Props.User("telos-purpose"), "a")
	})
}

func TestQoS2PublishRepeatedAfterARestartIsDeliveredOnce(t *testing.T) {
	acrossEachRestart(t, func(t *testing.T, s *stage, restart func()) {
		s.offline("~sub", "~", 2)
		o := mq.Options{ID: "~pub", Persistent: true, ManualAck: true}
		p := mq.Packet{Type: mq.Publish, Topic: s.root, Payload: "once", QoS: 2, ID: 9}
		pub := s.join(o)
		pub.Send(p)
		pub.Await(mq.Pubrec)
		restart()

		p.Dup, pub = true, s.join(o)
		pub.Send(p)
		pub.Ack(pub.Await(mq.Pubrec))
		equal(t, "the PUBCOMP code", pub.Await(mq.Pubcomp).Code, 0)
		restart()

		p.Dup, p.Payload, pub = false, "same id, new message", s.join(o)
		pub.Send(p)
		pub.Await(mq.Pubrec)
		s.session("~sub").ExpectOnly("once", "same id, new message")
	})
}

func TestAcknowledgedMessagesSurviveKillUnderLoad(t *testing.T) {
	t.Parallel()
	each(t, []byte{1, 2}, func(t *testing.T, qos byte) {
		s := ownStage(t)
		s.command("!RESERVE/~/HASH{a}")
		s.offline("~", "!AP/~/HASH{a}", qos)
		loads := map[string]*load{}
		for range 3 {
			var last *load
			for range 3 {
				topic := s.at("~/" + mq.Unique("t"))
				last = s.startLoad(topic, qos)
				loads[topic] = last
			}
			last.awaitAcked(100)
			s.Crash()
		}
		next := map[string]int64{}
		for _, p := range s.session("~").Drain() {
			if serialOf(t, p) != next[p.Topic] {
				t.Fatalf("got %v, want message %d", p, next[p.Topic])
			}
			next[p.Topic]++
		}
		for topic, l := range loads {
			l.stop()
			if next[topic] < l.acked.Load() {
				t.Errorf("on %s, %d messages were acknowledged and %d came", topic, l.acked.Load(), next[topic])
			}
		}
	})
}

// The subscriber keeps its side of the QoS 2 handshake, and the broker dies in the middle of it.
func TestQoS2IsExactlyOnceAcrossCrashes(t *testing.T) {
	t.Parallel()
	run(t, "from memory", func(t *testing.T) { expectExactlyOnceAcrossCrashes(t, ownStage(t)) })
	run(t, "from a backlog", func(t *testing.T) { expectExactlyOnceAcrossCrashes(t, ownStage(t, allOnDisk...)) })
}

func expectExactlyOnceAcrossCrashes(t *testing.T, s *stage) {
	s.offline("~", "~", 2)
	l := s.startLoad(s.root, 2)
	l.awaitAcked(400)
	l.stop()

	var got []int64
	unreleased := map[uint16]bool{}
	for _, until := range []int{60, 150, 270, 400} {
		c := s.join(mq.Options{
			ID: "~", Persistent: true, ManualAck: true, Props: mq.Props{mq.Int(mq.ReceiveMaximum, 16)},
		})
		for len(got) < until {
			p, err := c.Conn.Receive()
			must(t, err)
			if p.Type == mq.Publish && !unreleased[p.ID] {
				got = append(got, serialOf(t, p))
			}
			unreleased[p.ID] = p.Type == mq.Publish
			c.Ack(p)
		}
		s.Crash()
	}
	for i, serial := range got {
		if serial != int64(i) {
			t.Fatalf("message %d came in place %d: %v", serial, i, got[max(0, i-20):i+1])
		}
	}
}

// Both clients keep their state, and the broker dies the moment the subscriber
// sees a message, which may be before the publisher has its PUBREC.
func TestQoS2IsExactlyOnceWhenACrashOvertakesThePubrec(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	subscriber, publisher := mq.Options{ID: "~sub", Persistent: true, ManualAck: true}, mq.Options{
		ID: "~pub", Persistent: true,
	}
	sub, pub := s.join(subscriber), s.join(publisher)
	sub.Subscribe(s.root, 2)
	for _, payload := range numbered(5) {
		p := mq.Packet{Type: mq.Publish, Topic: s.root, Payload: payload, QoS: 2, ID: 1}
		pub.Send(p)
		held := sub.Expect(payload)[0]
		s.Crash()

		sub, pub, p.Dup = s.join(subscriber), s.join(publisher), true
		pub.Send(p)
		pub.Await(mq.Pubcomp)
		again := sub.ExpectOnly(payload)[0]
		equal(t, "the id, by which the subscriber knows a repeat,", again.ID, held.ID)
		sub.Ack(again)
		sub.Ack(sub.Await(mq.Pubrel))
		sub.ExpectNothing()
	}
}

func TestCleanSessionsNeverTouchTheDisk(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	read := func() []byte {
		data, err := os.ReadFile(filepath.Join(s.Data, "broker.db"))
		must(t, err)
		return data
	}
	s.client().Retain("settled", "whatever the start had to write is written")
	before := read()
	for _, v := range versions {
		sub, pub := s.join(mq.Options{Version: v}), s.join(mq.Options{Version: v, Will: s.will("~", "will")})
		sub.Subscribe(s.at("!AP/~{a}"), 2)
		for _, qos := range levels {
			pub.Publish(s.root, "passing", qos)
		}
		pub.Drop()
		sub.Expect("passing", "passing", "passing", "will")
		sub.Disconnect()
	}
	equal(t, "broker.db is unchanged", bytes.Equal(read(), before), true)

	s.client().Retain("settled", "this flushes whatever was waiting")
	after := read()
	equal(t, "the check can see a write", bytes.Contains(after, []byte("this flushes")), true)
	equal(t, "a clean session left a trace", bytes.Contains(after, []byte(s.root)), false)
}

func TestDatabaseOutageStopsChangesAndNotDelivery(t *testing.T) {
	t.Parallel()
	postgres := testenv.StartPostgres(t)
	s := ownStage(t, "--db", postgres.NewDatabase(t))
	s.command("!RESERVE/~/HASH{a}")
	postgres.Stop()

	sub := s.subscriber("!AP/~/HASH{a}")
	s.expectRefused(sub, "!AP/~/x{b}")
	response := s.Call(http.MethodPost, "/v1/withdrawals", harness.Object{
		"filter": s.at("~/#"), "purposes": []string{"a"},
	})
	equal(t, "the status", response.Status, http.StatusServiceUnavailable)
	ack := s.client().TryPublish(mq.Packet{Topic: s.at("!RESERVE/~/HASH{b}"), QoS: 1})
	equal(t, "the PUBACK code", ack.Code, mq.Failure)
	for _, answer := range []string{response.Body, ack.Props.Text(mq.ReasonString)} {
		contains(t, "the answer", answer, "database")
		equal(t, "the answer shows internals", strings.Contains(answer, postgres.Addr()) ||
			strings.Contains(answer, "SQLSTATE"), false)
	}
	s.publish("~/x", "during")
	sub.ExpectOnly("during")

	postgres.Start()
	harness.Eventually(t, "changes work again", func() bool {
		return !s.client().TryPublish(mq.Packet{Topic: s.at("!PBAC/WITHDRAW/~/HASH{a}"), QoS: 1}).Failed()
	})
	s.publish("~/x", "after")
	sub.ExpectNothing()
}

func TestSIGTERMDrains(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	s.offline("~", "~", 1)
	live, old := s.client(), s.join(mq.Options{Version: mq.V311})
	live.Subscribe(s.root, 0)
	l := s.startLoad(s.root, 1)
	l.awaitAcked(200)
	s.Signal(syscall.SIGTERM)
	equal(t, "the DISCONNECT code", live.AwaitClose().Code, mq.ServerShuttingDown)
	old.AwaitClose()
	s.AwaitExit()
	l.stop()
	_, err := os.Stat(filepath.Join(s.Data, "server.json"))
	equal(t, "server.json is gone", os.IsNotExist(err), true)

	s.Start()
	for who, got := range map[string][]mq.Packet{"connected": live.Unread(), "offline": s.session("~").Drain()} {
		if int64(len(got)) < l.acked.Load() {
			t.Errorf("%d messages were acknowledged, and the %s subscriber got %d", l.acked.Load(), who, len(got))
		}
	}
}

func TestSecondProcessOnTheSameDataIsRefused(t *testing.T) {
	t.Parallel()
	harness.OnEachDatabase(t, func(t *testing.T, flags ...string) {
		s, second := ownStage(t, flags...), harness.New(t, flags...)
		second.Data = s.Data
		err := second.TryStart()
		if err == nil {
			t.Fatal("the second process started")
		}
		contains(t, "its message", err.Error(), "another")
		note, err := os.ReadFile(filepath.Join(s.Data, "server.json"))
		must(t, err)
		contains(t, "the first one's server.json", string(note), s.HTTP)
		s.command("!RESERVE/~{a}")
	})
}
