package e2e

import (
	"strings"
	"testing"
	"time"

	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

// Clause ids are those of MQTT 5.0, unless they are marked 3.1.1.

// expectNoSession reads until the server hangs up, and allows it only a refusal first.
func expectNoSession(t *testing.T, c *mq.Client) {
	t.Helper()
	c.AwaitClose()
	for _, p := range c.Unread() {
		if p.Type != mq.Connack || p.Code == 0 {
			t.Errorf("got %v, want at most a refusal", p)
		}
	}
}

// MQTT-3.1.0-1, MQTT-3.1.2-1, MQTT-3.1.2-3, MQTT-3.1.2-11 to -13, MQTT-3.1.3-4, MQTT-3.1.4-1.
func TestMalformedConnectIsRefused(t *testing.T) {
	const flags = 9 // the offset of the connect flags
	edit := func(o mq.Options, offset int, bits byte) []byte {
		b := o.Encode()
		b[offset] ^= bits
		return b
	}
	t.Parallel()
	each(t, []mq.Version{mq.V311, mq.V5}, func(t *testing.T, v mq.Version) {
		s := sharedStage(t, v)
		o := s.options(mq.Options{ID: "~"})
		with := func(id string, will *mq.Packet) []byte { return mq.Options{Version: v, ID: id, Will: will}.Encode() }
		for name, packet := range map[string][]byte{
			"not a CONNECT":              mq.Packet{Type: mq.Pingreq}.Encode(v),
			"wrong protocol name":        edit(o, 4, 1),
			"reserved flag":              edit(o, flags, 0x01),
			"will QoS without a will":    edit(o, flags, 0x08),
			"will retain without a will": edit(o, flags, 0x20),
			"user name flag alone":       edit(o, flags, 0x80),
			"will QoS 3":                 with(o.ID, &mq.Packet{Topic: "a", Payload: "x", QoS: 3}),
			"wildcard in the will topic": with(o.ID, &mq.Packet{Topic: "a/#", Payload: "x"}),
			"empty will topic":           with(o.ID, &mq.Packet{Payload: "x"}),
			"client id not UTF-8":        with("a\xff", nil),
			"client id with a null":      with("a\x00b", nil),
		} {
			run(t, name, func(t *testing.T) {
				c := mq.Open(t, s.MQTT, o)
				c.SendBytes(append(packet, mq.Packet{Type: mq.Disconnect}.Encode(v)...))
				expectNoSession(t, c)
			})
		}
	})
}

// Section 3.1.2.11: each of these is a protocol error.
func TestIllegalConnectPropertiesAreRefused(t *testing.T) {
	s := inMQTT5(t)
	for name, props := range map[string]mq.Props{
		"Receive Maximum 0":            {mq.Int(mq.ReceiveMaximum, 0)},
		"Maximum Packet Size 0":        {mq.Int(mq.MaximumPacketSize, 0)},
		"Session Expiry twice":         {mq.Int(mq.SessionExpiry, 1), mq.Int(mq.SessionExpiry, 2)},
		"a property of PUBLISH":        {mq.Int(mq.TopicAlias, 1)},
		"unknown method MQTT-4.12.0-1": {mq.Text(mq.AuthMethod, "SCRAM-SHA-1")},
	} {
		run(t, name, func(t *testing.T) {
			c := mq.Open(t, s.MQTT, mq.Options{})
			c.SendBytes(append(mq.Options{ID: mq.Unique("c"), Props: props}.Encode(),
				mq.Packet{Type: mq.Disconnect}.Encode(mq.V5)...))
			expectNoSession(t, c)
		})
	}
}

// MQTT-3.1.2-2 of 3.1.1.
func TestUnknownProtocolLevelIsRefused(t *testing.T) {
	c := inMQTT5(t).open()
	c.SendBytes(mq.Options{Version: 2, ID: "old"}.Encode())
	// The answer is in the format of MQTT 3, which is read here byte by byte.
	answer := make([]byte, 4)
	must(t, c.Conn.SetReadDeadline(time.Now().Add(mq.Patience)))
	_, err := c.Conn.Read(answer)
	must(t, err)
	equalList(t, "the CONNACK", answer, 0x20, 2, 0, 1)
}

// MQTT-3.1.0-2.
func TestSecondConnectEndsTheConnection(t *testing.T) {
	inEachVersion(t, func(_ *testing.T, s *stage) {
		c := s.client()
		c.SendBytes(c.Options.Encode())
		s.expectClosed(c, mq.ProtocolError)
	})
}

// Section 3.1.4: a client need not wait for CONNACK.
func TestPacketsMayFollowConnectAtOnce(t *testing.T) {
	inEachVersion(t, func(_ *testing.T, s *stage) {
		sub, c := s.subscriber("~"), s.open()
		early := mq.Packet{Type: mq.Publish, Topic: s.root, Payload: "early"}
		c.SendBytes(append(s.options(mq.Options{ID: "~"}).Encode(), early.Encode(s.version)...))
		sub.Expect("early")
	})
}

// MQTT-3.1.4-6: nothing that follows a refused CONNECT is acted on.
func TestPacketsAfterARefusedConnectAreIgnored(t *testing.T) {
	s := inMQTT5(t)
	sub, c := s.subscriber("~"), s.open()
	refused := mq.Options{ID: s.root, Will: &mq.Packet{Topic: "a/#", Payload: "x"}}
	c.SendBytes(append(refused.Encode(), mq.Packet{Type: mq.Publish, Topic: s.root, Payload: "x"}.Encode(mq.V5)...))
	expectNoSession(t, c)
	sub.ExpectNothing()
}

// MQTT-3.1.3-6, MQTT-3.1.3-7, MQTT-3.2.2-16.
func TestEmptyClientIDGetsOneAssigned(t *testing.T) {
	s := inMQTT5(t)
	assigned := func() (*mq.Client, string) {
		c := s.open()
		c.SendBytes(mq.Options{Persistent: true, CleanStart: true}.Encode())
		ack := c.Await(mq.Connack)
		equal(t, "the CONNACK code", ack.Code, 0)
		return c, ack.Props.Text(mq.AssignedClientID)
	}
	first, id := assigned()
	if _, other := assigned(); id == "" || id == other {
		t.Fatalf("the assigned ids are %q and %q", id, other)
	}
	first.Subscribe(s.root, 1)
	first.Disconnect()
	s.publish("~", "kept")
	again := s.session(id)
	again.ExpectOnly("kept")
	equal(t, "an id assigned to a client that has one", again.Connack.Props.Has(mq.AssignedClientID), false)
}

// MQTT-3.1.3-7 and -8 of 3.1.1.
func TestEmptyClientIDNeedsACleanSessionInMQTT3(t *testing.T) {
	t.Parallel()
	s := sharedStage(t, mq.V311)
	for persistent, code := range map[bool]byte{false: 0, true: 2} {
		c := s.open()
		c.SendBytes(mq.Options{Version: mq.V311, Persistent: persistent}.Encode())
		equal(t, "the CONNACK code", c.Await(mq.Connack).Code, code)
	}
}

// Section 3.1.3.1: a server may allow more than the 23 letters and digits of MQTT-3.1.3-5.
func TestLongAndUnusualClientIDsAreAccepted(t *testing.T) {
	s := inMQTT5(t)
	for _, id := range []string{"~" + strings.Repeat("x", 200), "~ käse/+#", "~<b>\"'"} {
		s.offline(id, "~", 1)
		equal(t, "Session Present", s.session(id).Connack.Present, true)
	}
}

// MQTT-3.1.4-3.
func TestTakeoverEndsTheOldConnectionAndKeepsTheSession(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		old := s.session("~")
		old.Subscribe(s.root, 1)
		next := s.session("~")
		if last := old.AwaitClose(); s.version == mq.V5 {
			equal(t, "the DISCONNECT code", last.Code, mq.SessionTakenOver)
		}
		s.publish("~", "after")
		next.ExpectOnly("after")
	})
}

func TestTakeoverOfACleanSessionLeavesTheNewOneWhole(t *testing.T) {
	inEachVersion(t, func(_ *testing.T, s *stage) {
		var c *mq.Client
		for _, payload := range numbered(20) {
			c = s.join(mq.Options{ID: "~"})
			c.Subscribe(s.at("~/"+payload), 1)
			s.publish("~/"+payload, payload)
			c.Expect(payload)
		}
		s.publish("~/0", "for the first session")
		c.ExpectNothing()
	})
}

// MQTT-3.1.2-22, MQTT-3.12.4-1, MQTT-3.1.2-8.
func TestSilentClientIsDroppedAfterOneAndAHalfKeepAlives(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		sub, began := s.subscriber("~"), time.Now()
		c := s.join(mq.Options{KeepAlive: 1, Will: &mq.Packet{Topic: s.root, Payload: "gone"}})
		c.AwaitClose()
		if lasted := time.Since(began); lasted < 1400*time.Millisecond {
			t.Errorf("the connection lasted %v of the 1.5 s it is owed", lasted)
		}
		sub.Expect("gone")
	})
}

// MQTT-3.1.2-22: only what the client sends counts.
func TestDeliveriesDoNotKeepASilentClientAlive(t *testing.T) {
	s := inMQTT5(t)
	watcher, pub := s.subscriber("~/will"), s.client()
	c := s.join(mq.Options{KeepAlive: 2, Will: &mq.Packet{Topic: s.at("~/will"), Payload: "gone"}})
	c.Subscribe(s.at("~/feed"), 0)
	for deadline := time.Now().Add(mq.Patience); len(watcher.Drain()) == 0; letPass(100 * time.Millisecond) {
		pub.Publish(s.at("~/feed"), "x", 0)
		if time.Now().After(deadline) {
			t.Fatal("the silent client is still connected")
		}
	}
}

func TestPingsKeepAClientAlive(t *testing.T) {
	c := inMQTT5(t).join(mq.Options{KeepAlive: 2})
	for range 16 {
		letPass(200 * time.Millisecond)
		c.Ping()
	}
}

// Section 3.2.2.3: a feature that CONNACK does not mention is there.
func TestConnackWithholdsNoFeature(t *testing.T) {
	props := inMQTT5(t).client().Connack.Props
	for _, id := range []mq.PropID{mq.RetainAvailable, mq.WildcardsAvailable, mq.SubscriptionIDAvailable,
		mq.SharedAvailable} {
		if props.Has(id) && props.Int(id) != 1 {
			t.Errorf("CONNACK turns off %v", props.All(id))
		}
	}
	equal(t, "a Maximum QoS below 2", props.Has(mq.MaximumQoS), false)
	equal(t, "Response Information that was not asked for [MQTT-3.1.2-28]", props.Has(mq.ResponseInfo), false)
}

// MQTT-4.13.1-1, MQTT-2.1.3-1, MQTT-2.2.1-3, MQTT-3.3.1-4, MQTT-3.8.3-2, MQTT-3.8.3-5, MQTT-3.10.3-2, MQTT-1.5.4-1, -2.
func TestMalformedPacketEndsTheConnection(t *testing.T) {
	t.Parallel()
	each(t, []mq.Version{mq.V311, mq.V5}, func(t *testing.T, v mq.Version) {
		flip := func(p mq.Packet, bits byte) []byte {
			b := p.Encode(v)
			b[0] ^= bits
			return b
		}
		filters := []mq.Filter{{Filter: "malformed"}}
		for name, packet := range map[string][]byte{
			"packet type 0":            {0, 0},
			"five length bytes":        {0x30, 0xFF, 0xFF, 0xFF, 0xFF, 0x01},
			"a CONNACK":                {0x20, 2, 0, 0},
			"PUBLISH at QoS 3":         mq.Packet{Type: mq.Publish, Topic: "a", QoS: 3, ID: 1}.Encode(v),
			"PUBLISH with id 0":        mq.Packet{Type: mq.Publish, Topic: "a", QoS: 1}.Encode(v),
			"PUBLISH without a topic":  mq.Packet{Type: mq.Publish}.Encode(v),
			"topic not UTF-8":          mq.Packet{Type: mq.Publish, Topic: "a\xed\xa0\x80"}.Encode(v),
			"topic with a null":        mq.Packet{Type: mq.Publish, Topic: "a\x00"}.Encode(v),
			"topic longer than packet": mq.Frame(0x30, []byte{0, 9, 'a'}),
			"PUBREL flags":             flip(mq.Packet{Type: mq.Pubrel, ID: 1}, 2),
			"PUBACK flags":             flip(mq.Packet{Type: mq.Puback, ID: 1}, 2),
			"PUBACK cut short":         {0x40, 1, 0},
			"PINGREQ flags":            flip(mq.Packet{Type: mq.Pingreq}, 1),
			"SUBSCRIBE flags":          flip(mq.Packet{Type: mq.Subscribe, ID: 1, Filters: filters}, 2),
			"SUBSCRIBE to nothing":     mq.Packet{Type: mq.Subscribe, ID: 1}.Encode(v),
			"SUBSCRIBE with id 0":      mq.Packet{Type: mq.Subscribe, Filters: filters}.Encode(v),
			"SUBSCRIBE at QoS 3": mq.Packet{Type: mq.Subscribe, ID: 1,
				Filters: []mq.Filter{{Filter: "a", QoS: 3}}}.Encode(v),
			"retain handling 3": mq.Packet{Type: mq.Subscribe, ID: 1,
				Filters: []mq.Filter{{Filter: "a", RetainHandling: 3}}}.Encode(v),
			"reserved option bits": mq.Packet{Type: mq.Subscribe, ID: 1,
				Filters: []mq.Filter{{Filter: "a", RetainHandling: 4}}}.Encode(v),
			"UNSUBSCRIBE flags":        flip(mq.Packet{Type: mq.Unsubscribe, ID: 1, Filters: filters}, 2),
			"UNSUBSCRIBE from nothing": mq.Packet{Type: mq.Unsubscribe, ID: 1}.Encode(v),
		} {
			run(t, name, func(t *testing.T) { sharedStage(t, v).expectFatal(packet) })
		}
	})
}

// expectFatal sends a packet that must end the connection before a ping behind it is answered.
func (s *stage) expectFatal(packet []byte) {
	s.t.Helper()
	c := s.client()
	c.SendBytes(append(packet, 0xC0, 0, 0xE0, 0))
	s.expectClosed(c, mq.MalformedPacket, mq.ProtocolError, mq.TopicNameInvalid, mq.TopicAliasInvalid)
}

// MQTT-3.3.4-6, MQTT-3.3.2-8, MQTT-3.3.2-14, MQTT-3.8.3-4, and sections 2.2.2.2, 3.3.2.3 and 3.8.2.1.2.
func TestIllegalPropertiesEndTheConnection(t *testing.T) {
	t.Parallel()
	publish := func(topic string, props ...mq.Prop) mq.Packet {
		return mq.Packet{Type: mq.Publish, Topic: topic, Props: props}
	}
	subscribe := func(f mq.Filter, props ...mq.Prop) mq.Packet {
		return mq.Packet{Type: mq.Subscribe, ID: 1, Filters: []mq.Filter{f}, Props: props}
	}
	for name, p := range map[string]mq.Packet{
		"subscription id on PUBLISH": publish("a", mq.Int(mq.SubscriptionID, 1)),
		"topic alias 0":              publish("a", mq.Int(mq.TopicAlias, 0)),
		"unknown topic alias":        publish("", mq.Int(mq.TopicAlias, 1)),
		"wildcard response topic":    publish("a", mq.Text(mq.ResponseTopic, "a/#")),
		"content type twice":         publish("a", mq.Text(mq.ContentType, "a"), mq.Text(mq.ContentType, "b")),
		"a property of CONNECT":      publish("a", mq.Int(mq.SessionExpiry, 1)),
		"subscription id 0":          subscribe(mq.Filter{Filter: "a"}, mq.Int(mq.SubscriptionID, 0)),
		"No Local on a shared one":   subscribe(mq.Filter{Filter: "$share/g/a", NoLocal: true}),
	} {
		run(t, name, func(t *testing.T) { sharedStage(t, mq.V5).expectFatal(p.Encode(mq.V5)) })
	}
}

// MQTT-3.1.2-29.
func TestProblemInformationCanBeTurnedOff(t *testing.T) {
	c := inMQTT5(t).join(mq.Options{Props: mq.Props{mq.Int(mq.RequestProblemInfo, 0)}})
	puback := c.TryPublish(mq.Packet{Topic: "!RESERVE/no/braces", QoS: 1})
	suback := c.Request(mq.Packet{Type: mq.Subscribe, Filters: []mq.Filter{{Filter: "!AP/no/braces"}}})
	equal(t, "the command failed", puback.Failed(), true)
	equalList(t, "the properties of PUBACK", puback.Props)
	equalList(t, "the properties of SUBACK", suback.Props)
}
