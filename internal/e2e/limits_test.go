package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

const dropped = "telos_messages_dropped_total"

var smallLimits = strings.Fields(`--max-packet-size 1000 --max-topic-depth 4 --max-purposes 3 --max-subscriptions 3 ` +
	`--max-http-body 2000`)

// MQTT-3.2.2-15.
func TestPacketSizeLimit(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		sub, c := s.subscriber("~"), s.client()
		p := mq.Packet{Type: mq.Publish, Topic: s.root, QoS: 1, Payload: strings.Repeat("x", 200)}
		p.Payload += strings.Repeat("x", 1000-len(p.Encode(s.version)))
		c.PublishPacket(p)
		sub.Expect(p.Payload)
		p.Payload += "x"
		last := c.TryPublish(p)
		equal(t, "the answer to one byte more", last.Type, mq.Disconnect)
		if s.version == mq.V5 {
			equal(t, "the code", last.Code, mq.PacketTooLarge)
			equal(t, "the advertised limit", c.Connack.Props.Int(mq.MaximumPacketSize), 1000)
		}
		sub.ExpectNothing()
	}, smallLimits...)
}

func TestTopicDepthLimit(t *testing.T) {
	s := inMQTT5(t, smallLimits...)
	s.command("!RESERVE/~/2/3/4{a}")
	sub := s.subscriber("!AP/~/HASH{a}", "!AP/~/2/3/4{a}")
	s.publish("~/2/3/4", "deep enough")
	for _, topic := range []string{"~/2/3/4/5", "!AIP/~/2/3/4/5{a}", "!RESERVE/~/2/3/4/5{a}"} {
		ack := s.client().TryPublish(mq.Packet{Topic: s.at(topic), QoS: 1})
		equal(t, topic+" failed", ack.Failed(), true)
		contains(t, "the reason", ack.Props.Text(mq.ReasonString), "--max-topic-depth")
	}
	equal(t, "the code for a deep filter", sub.TrySubscribe(mq.Filter{Filter: s.at("~/2/3/4/#")}),
		mq.TopicFilterInvalid)
	equal(t, "a deep will is refused", s.try(mq.Options{Will: s.will("~/2/3/4/5", "x")}).Connack.Failed(), true)
	sub.ExpectOnly("deep enough")
}

func TestPurposeCountLimit(t *testing.T) {
	s := inMQTT5(t, smallLimits...)
	s.command("!RESERVE/~{a,b|c}")
	for _, command := range []string{"!RESERVE/~{d,e|f,g}", "!PBAC/WITHDRAW/~{a,b,c,d}", "!AIP/~{a,b,c,d}"} {
		ack := s.client().TryPublish(mq.Packet{Topic: s.at(command), QoS: 1})
		contains(t, "the reason for "+command, ack.Props.Text(mq.ReasonString), "--max-purposes")
	}
	response := s.Call(http.MethodPut, "/v1/reservations", harness.Object{
		"filter": s.root, "allow": harness.Split("d,e,f,g"),
	})
	contains(t, "the problem", response.Body, "--max-purposes")
	s.expectReason("~", "a", "allowed")
}

func TestSubscriptionLimit(t *testing.T) {
	s := inMQTT5(t, smallLimits...)
	c := s.subscriber("~/1", "~/2", "~/3", "~/3")
	equal(t, "the code for one more", c.TrySubscribe(mq.Filter{Filter: s.at("~/4")}), mq.QuotaExceeded)
	c.Unsubscribe(s.at("~/1"))
	c.Subscribe(s.at("~/4"), 1)
}

func TestLongFiltersAreLimitedTogether(t *testing.T) {
	s := inMQTT5(t)
	c := s.client()
	long := func(i int) string { return s.at(fmt.Sprintf("~/%03d/%s", i, strings.Repeat("x", 65_000))) }
	fit := (16 << 20) / len(long(0))
	for i := range fit {
		c.Subscribe(long(i), 0)
	}
	equal(t, "the code for one more", c.TrySubscribe(mq.Filter{Filter: long(fit)}), mq.QuotaExceeded)
	c.Unsubscribe(long(0))
	c.Subscribe(long(fit), 0)
}

func TestHTTPBodyLimit(t *testing.T) {
	s := inMQTT5(t, smallLimits...)
	response := s.Call(http.MethodPut, "/v1/reservations",
		`{"filter": "`+s.root+`", "allow": ["a"]`+strings.Repeat(" ", 2000)+"}")
	equal(t, "the status", response.Status, http.StatusRequestEntityTooLarge)
	s.expectReason("~", "a", "unreserved")
}

// expectRoom waits until the server lets in a client, as it must once another has left.
func (s *stage) expectRoom(o mq.Options) {
	s.t.Helper()
	harness.Eventually(s.t, "a client is let in", func() bool { return !s.try(o).Connack.Failed() })
}

func TestConnectionLimit(t *testing.T) {
	t.Parallel()
	s := ownStage(t, "--max-connections", "2")
	first, second := s.client(), s.client()
	equal(t, "the code for a third client", s.try(mq.Options{}).Connack.Code, mq.QuotaExceeded)
	s.AwaitLog("--max-connections")
	first.Ping()
	second.Disconnect()
	s.expectRoom(mq.Options{ID: "third"})
}

func TestSessionLimit(t *testing.T) {
	t.Parallel()
	s := ownStage(t, "--max-sessions", "2")
	s.session("first").Disconnect()
	s.session("second").Disconnect()
	equal(t, "the code for a third session", s.try(mq.Options{ID: "third", Persistent: true}).Connack.Code,
		mq.QuotaExceeded)
	c := s.session("first")
	equal(t, "Session Present", c.Connack.Present, true)
	c.Disconnect(mq.Int(mq.SessionExpiry, 0))
	s.expectRoom(mq.Options{ID: "third", Persistent: true})
}

func TestConnectMustComeInTime(t *testing.T) {
	t.Parallel()
	s := ownStage(t, "--connect-timeout", "1s", "--ws", harness.AnyPort)
	joined, silent, halfway := s.client(), s.open(), s.open()
	noUpgrade, upgraded := mq.Open(t, s.WS, mq.Options{}), mq.Open(t, "ws://"+s.WS, mq.Options{})
	halfway.SendBytes(mq.Options{ID: "slow"}.Encode()[:8])
	for _, c := range []*mq.Client{silent, halfway, noUpgrade, upgraded} {
		expectNoSession(t, c)
	}
	joined.Ping()
}

func TestCommandRateLimit(t *testing.T) {
	t.Parallel()
	s := ownStage(t, "--max-command-rate", "2")
	c := s.client()
	var refused string
	for _, level := range numbered(200) {
		if ack := c.TryPublish(mq.Packet{Topic: s.at("!RESERVE/~/" + level + "{a}"), QoS: 1}); ack.Failed() {
			equal(t, "the code", ack.Code, mq.QuotaExceeded)
			refused = "~/" + level
			break
		}
	}
	if refused == "" {
		t.Fatal("no command was refused")
	}
	s.expectReason(refused, "a", "unreserved")
	for range 20 {
		c.Publish(s.at("!AIP/~/data{a}"), "data is no command", 1)
	}
	s.command("!RESERVE/" + refused + "{a}")
	harness.Eventually(t, "the same client may go on", func() bool {
		return !c.TryPublish(mq.Packet{Topic: s.at("!RESERVE/~{a}"), QoS: 1}).Failed()
	})
}

func TestFullQueueDropsNewMessagesForItsOwnerAlone(t *testing.T) {
	t.Parallel()
	each(t, []string{"--max-queue-bytes", "--max-total-queue-bytes"}, func(t *testing.T, flag string) {
		s := ownStage(t, flag, "100000")
		s.offline("~away", "~", 1)
		live, pub, payloads := s.subscriber("~"), s.client(), numbered(30)
		for i := range payloads {
			payloads[i] += strings.Repeat(" ", 10_000)
			pub.Publish(s.root, payloads[i], 1)
			if flag == "--max-queue-bytes" {
				live.Expect(payloads[i])
			}
		}
		missed := 0
		if flag != "--max-queue-bytes" {
			missed = len(payloads) - len(live.Drain())
		}
		got := mq.Payloads(s.session("~away").Drain())
		if len(got) < 4 || len(got) > 10 {
			t.Fatalf("%d messages of 10,000 bytes were kept in 100,000", len(got))
		}
		equal(t, "the oldest were kept", got[len(got)-1] == payloads[len(got)-1], true)
		equal(t, dropped, int(s.Metric(dropped)), len(payloads)-len(got)+missed)
		s.AwaitLog(s.at("~away"), "queue_full")

		back := s.session("~away")
		pub.Publish(s.root, payloads[0], 1)
		back.ExpectOnly(payloads[0])
	})
}

func TestRetainedBytesLimit(t *testing.T) {
	t.Parallel()
	s := ownStage(t, "--max-retained-bytes", "25000")
	pub, big := s.client(), strings.Repeat("x", 10_000)
	for _, topic := range []string{"~/1", "~/2", "~/2", "~/1"} {
		pub.Retain(s.at(topic), big)
	}
	ack := pub.TryPublish(mq.Packet{Topic: s.at("~/3"), Payload: big, QoS: 1, Retain: true})
	equal(t, "the code for one more", ack.Code, mq.QuotaExceeded)
	live := s.subscriber("~/3")
	pub.PublishPacket(mq.Packet{Topic: s.at("~/3"), Payload: big, Retain: true})
	live.ExpectOnly(big)
	equal(t, "the count of retained messages", len(s.subscriber("~/#").Drain()), 2)
	s.AwaitLog("--max-retained-bytes")
	pub.Retain(s.at("~/1"), "")
	pub.Retain(s.at("~/3"), big)
}

// Far more is published than the stalled subscriber's queue and sockets hold.
func TestStalledSubscriberHoldsUpNobody(t *testing.T) {
	const count = 400
	payload := strings.Repeat("x", 64<<10)
	t.Parallel()
	each(t, []byte{0, 1}, func(t *testing.T, qos byte) {
		s := ownStage(t, "--max-queue-bytes", "1000000")
		stalled, healthy, pub := s.join(mq.Options{ID: "~stalled"}), s.subscriber("~"), s.client()
		stalled.Subscribe(s.root, qos)
		for range count {
			pub.Publish(s.root, payload, 1)
			healthy.Expect(payload)
		}
		s.Withdraw("elsewhere", "a") // nor does it hold up a change
		lost := int(s.Metric(dropped))
		if lost < count/2 {
			t.Fatalf("only %d of %d messages were dropped, so the rest are held in memory", lost, count)
		}
		s.AwaitLog(s.at("~stalled"), "queue_full")
		for range count - lost {
			stalled.Expect(payload)
		}
		stalled.ExpectNothing()
	})
}

func TestStalledSubscriberHoldsUpNeitherTakeoverNorShutdown(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	for _, id := range []string{"replaced", "stalled"} {
		s.join(mq.Options{ID: id}).Subscribe(s.root, 0)
	}
	pub, payload := s.client(), strings.Repeat("x", 64<<10)
	for range 160 {
		pub.Publish(s.root, payload, 0)
	}
	s.join(mq.Options{ID: "replaced"}).ExpectNothing()
	s.Stop()
}
