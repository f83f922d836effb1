package e2e

import (
	"testing"
	"time"

	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

// MQTT-3.1.2-4 to -6, MQTT-3.2.2-2, MQTT-3.2.2-3.
func TestSessionIsKeptOrDiscardedAsAsked(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		expectPresent := func(c *mq.Client, want bool) {
			t.Helper()
			if s.version != mq.V31 { // which has no such flag
				equal(t, "Session Present", c.Connack.Present, want)
			}
		}
		c := s.session("~")
		expectPresent(c, false)
		c.Subscribe(s.root, 1)
		c.Disconnect()
		s.publish("~", "queued")

		c = s.session("~")
		expectPresent(c, true)
		s.publish("~", "live")
		c.ExpectOnly("queued", "live")
		c.Disconnect()
		s.publish("~", "discarded")

		c = s.join(mq.Options{ID: "~"})
		expectPresent(c, false)
		s.publish("~", "unsubscribed")
		c.ExpectNothing()
		c.Subscribe(s.root, 1)
		c.Disconnect()
		s.publish("~", "the clean session has ended")

		c = s.session("~")
		expectPresent(c, false)
		c.ExpectNothing()
	})
}

// MQTT-4.5.0-1, MQTT-4.6.0-6.
func TestOfflineQueueKeepsItsOrder(t *testing.T) {
	inEachVersion(t, func(_ *testing.T, s *stage) {
		s.offline("~", "~/+", 2)
		pub, payloads := s.client(), numbered(60)
		pub.Publish(s.at("~/x"), "QoS 0 is not queued", 0)
		for i, payload := range payloads {
			pub.Publish(s.at("~/"+payload), payload, byte(1+i%2))
		}
		s.session("~").ExpectOnly(payloads...)
	})
}

// MQTT-4.4.0-1, MQTT-4.6.0-1, MQTT-3.3.1-1, MQTT-4.3.3-6.
func TestUnacknowledgedPacketsAreSentAgainWithTheirIDs(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		o := mq.Options{ID: "~", Persistent: true, ManualAck: true}
		c, pub := s.join(o), s.client()
		c.Subscribe(s.root, 2)
		pub.Publish(s.root, "released", 2)
		pub.Publish(s.root, "one", 1)
		pub.Publish(s.root, "acknowledged", 1)
		pub.Publish(s.root, "two", 2)
		first := c.Expect("released", "one", "acknowledged", "two")
		c.Ack(first[2])
		c.Ack(first[0])
		c.Await(mq.Pubrel)
		c.Disconnect()
		pub.Publish(s.root, "new", 1)

		c = s.join(o)
		release := c.Await(mq.Pubrel)
		again := c.Expect("one", "two", "new")
		equalList(t, "the ids", []uint16{release.ID, again[0].ID, again[1].ID}, first[0].ID, first[1].ID, first[3].ID)
		equalList(t, "DUP", []bool{again[0].Dup, again[1].Dup, again[2].Dup}, true, true, false)
		for _, p := range append(again, release) {
			c.Ack(p)
		}
		c.Ack(c.Await(mq.Pubrel))
		c.Disconnect()

		c = s.join(o)
		c.ExpectNothing()
		equal(t, "the count of other packets", len(c.Unread()), 0)
	})
}

// MQTT-4.9.0-1, MQTT-3.3.4-9: the maximum is that of the new connection.
func TestResendingKeepsToTheNewReceiveMaximum(t *testing.T) {
	s := inMQTT5(t)
	o := mq.Options{ID: "~", Persistent: true, ManualAck: true}
	c := s.join(o)
	c.Subscribe(s.root, 1)
	s.publish("~", numbered(4)...)
	c.Expect(numbered(4)...)
	o.Props = mq.Props{mq.Int(mq.ReceiveMaximum, 1)}
	c = s.join(o)
	for _, payload := range numbered(4) {
		p := c.Expect(payload)[0]
		c.Ping()
		equalList(t, "messages beyond the maximum", mq.Payloads(c.Unread()))
		c.Ack(p)
	}
}

// MQTT-2.2.1-3, MQTT-2.2.1-4: each side picks its ids without regard to the other's.
func TestInboundAndOutboundPacketIDsAreApart(t *testing.T) {
	inEachVersion(t, func(_ *testing.T, s *stage) {
		o := mq.Options{ID: "~", Persistent: true, ManualAck: true}
		c, other := s.join(o), s.subscriber("~/out")
		c.Subscribe(s.at("~/in"), 1)
		s.publish("~/in", "owed")
		id := c.Expect("owed")[0].ID
		c.Send(mq.Packet{Type: mq.Publish, Topic: s.at("~/out"), Payload: "two", QoS: 2, ID: id})
		c.Ack(c.Await(mq.Pubrec))
		c.Await(mq.Pubcomp)
		c.Send(mq.Packet{Type: mq.Publish, Topic: s.at("~/out"), Payload: "one", QoS: 1, ID: id})
		c.Await(mq.Puback)
		other.ExpectOnly("two", "one")
		s.join(o).ExpectOnly("owed")
	})
}

// MQTT-3.1.2-23, MQTT-4.1.0-2, section 3.14.2.2.2.
func TestSessionExpires(t *testing.T) {
	s := inMQTT5(t)
	expiry := func(seconds uint32) mq.Props { return mq.Props{mq.Int(mq.SessionExpiry, seconds)} }
	cases := map[string]struct {
		connect, disconnect mq.Props
		kept                bool
	}{
		"~none":     {connect: expiry(0)},
		"~short":    {connect: expiry(1)},
		"~cut":      {connect: expiry(3600), disconnect: expiry(0)},
		"~long":     {connect: expiry(3600), kept: true},
		"~forever":  {connect: expiry(0xFFFFFFFF), kept: true},
		"~extended": {connect: expiry(1), disconnect: expiry(3600), kept: true},
	}
	for id, tc := range cases {
		c := s.join(mq.Options{ID: id, Persistent: true, Props: tc.connect})
		c.Subscribe(s.root, 1)
		c.Disconnect(tc.disconnect...)
	}
	connected := s.join(mq.Options{Persistent: true, Props: expiry(1)})
	connected.Subscribe(s.root, 1)
	letPass(2100 * time.Millisecond)
	s.publish("~", "queued")
	for id, tc := range cases {
		c := s.session(id)
		s.publish("~/elsewhere", "x")
		equal(t, "Session Present for "+id, c.Connack.Present, tc.kept)
		equal(t, "the message came to "+id, len(c.Drain()) == 1, tc.kept)
	}
	connected.ExpectOnly("queued") // MQTT-4.1.0-1
}

// Section 3.14.2.2.2.
func TestSessionExpiryCannotBeRaisedFromZero(t *testing.T) {
	s := inMQTT5(t)
	c := s.join(mq.Options{ID: "~"})
	c.Send(mq.Packet{Type: mq.Disconnect, Props: mq.Props{mq.Int(mq.SessionExpiry, 3600)}})
	s.expectClosed(c, mq.ProtocolError)
	equal(t, "Session Present", s.session("~").Connack.Present, false)
}

func TestSessionMovesBetweenProtocolVersions(t *testing.T) {
	s := inMQTT5(t)
	c := s.session("~")
	c.Subscribe(s.root, 1, mq.Int(mq.SubscriptionID, 4))
	c.Disconnect()
	for _, v := range []mq.Version{mq.V311, mq.V5} {
		s.client().Publish(s.root, v.String(), 1, everyProperty...)
		c = s.join(mq.Options{ID: "~", Persistent: true, Version: v})
		c.ExpectOnly(v.String())
		c.Disconnect()
	}
}
