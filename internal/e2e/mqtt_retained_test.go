package e2e

import (
	"testing"

	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

// MQTT-3.3.1-5, MQTT-3.3.1-8, MQTT-3.3.1-9, MQTT-3.3.1-12, MQTT-3.8.4-8.
func TestLastRetainedMessageGoesToNewSubscribers(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		live, pub := s.subscriber("~"), s.client()
		pub.Retain(s.root, "old")
		pub.Retain(s.root, "new")
		pub.Publish(s.root, "passing", 1)
		pub.Disconnect()
		equal(t, "RETAIN on a live message", live.ExpectOnly("old", "new", "passing")[0].Retain, false)
		for _, granted := range levels {
			late := s.client()
			late.Subscribe(s.root, granted)
			got := late.ExpectOnly("new")[0]
			equal(t, "RETAIN on a stored message", got.Retain, true)
			equal(t, "the QoS", got.QoS, min(granted, 1))
		}
		s.client().PublishPacket(mq.Packet{Topic: s.root, Payload: "at QoS 0", Retain: true})
		s.subscriber("~").ExpectOnly("at QoS 0")
	})
}

// MQTT-3.3.1-6, MQTT-3.3.1-7.
func TestEmptyRetainedMessageClearsTheTopic(t *testing.T) {
	inEachVersion(t, func(_ *testing.T, s *stage) {
		live, pub := s.subscriber("~"), s.client()
		pub.Retain(s.root, "x")
		pub.Retain(s.at("~/below"), "stays")
		pub.Retain(s.root, "")
		live.ExpectOnly("x", "")
		s.subscriber("~/#").ExpectOnly("stays")
	})
}

// MQTT-3.3.1-9 to -11, MQTT-3.8.4-4.
func TestRetainHandling(t *testing.T) {
	s := inMQTT5(t)
	s.client().Retain(s.root, "x")
	for handling, want := range [][]int{{1, 1}, {1, 0}, {0, 0}} {
		c, got := s.client(), []int{}
		for range 2 {
			c.SubscribeWith(mq.Filter{Filter: s.root, QoS: 1, RetainHandling: byte(handling)})
			got = append(got, len(c.Drain()))
		}
		equalList(t, "the messages for a new and a repeated subscription", got, want...)
	}
}

// MQTT-3.3.1-13.
func TestRetainAsPublished(t *testing.T) {
	s := inMQTT5(t)
	c, pub := s.client(), s.client()
	c.SubscribeWith(mq.Filter{Filter: s.root, QoS: 1, RetainAsPublished: true})
	pub.Retain(s.root, "retained")
	pub.Publish(s.root, "passing", 1)
	got := c.ExpectOnly("retained", "passing")
	equalList(t, "RETAIN", []bool{got[0].Retain, got[1].Retain}, true, false)
}

func TestManyRetainedMessagesPassASmallReceiveMaximum(t *testing.T) {
	s := inMQTT5(t)
	pub, payloads := s.client(), numbered(300)
	for _, payload := range payloads {
		pub.Send(mq.Packet{
			Type: mq.Publish, Topic: s.at("~/" + payload), Payload: payload, QoS: 1, ID: pub.NextID(), Retain: true,
		})
	}
	for range payloads {
		pub.Await(mq.Puback)
	}
	c := s.join(mq.Options{Props: mq.Props{mq.Int(mq.ReceiveMaximum, 3)}})
	c.Subscribe(s.at("~/+"), 1)
	equalList(t, "the messages", sorted(mq.Payloads(c.Drain())), sorted(payloads)...)
}
