package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

// padded returns a packet of under 128 bytes with one more byte at its end.
func padded(packet []byte) []byte { return mq.Frame(packet[0], slices.Concat(packet[2:], []byte{0})) }

// longWinded returns a packet of under 128 bytes with its remaining length in two bytes.
func longWinded(packet []byte) []byte {
	return slices.Concat([]byte{packet[0], packet[1] | 0x80, 0}, packet[2:])
}

func (s *stage) expectConnectRefused(connect []byte) {
	s.t.Helper()
	c := s.open()
	c.SendBytes(append(connect, 0xE0, 0))
	expectNoSession(s.t, c)
}

// MQTT-3.1.2-16, MQTT-3.1.2-18, MQTT-3.1.4-1.
func TestConnectWithBytesThatItsFlagsDoNotAnnounceIsRefused(t *testing.T) {
	inEachVersion(t, func(_ *testing.T, s *stage) {
		for _, o := range []mq.Options{{ID: "~"}, {ID: "~", Will: s.will("~", "x")}} {
			s.expectConnectRefused(padded(s.options(o).Encode()))
		}
		withName := s.options(mq.Options{ID: "~", Username: "p"}).Encode()
		withName[5+withName[3]] &^= 0x80
		s.expectConnectRefused(withName)
	})
}

// MQTT-1.5.5-1, section 3.1.3.2.
func TestConnectWithAnIllegalWillOrLengthIsRefused(t *testing.T) {
	s := inMQTT5(t)
	for _, props := range []mq.Props{
		{mq.Int(mq.WillDelay, 1), mq.Int(mq.WillDelay, 2)},
		{mq.Text(mq.ContentType, "a"), mq.Text(mq.ContentType, "b")},
		{mq.Int(mq.PayloadFormat, 2)},
		{mq.Text(mq.ResponseTopic, "a/#")},
		{mq.Text(mq.ResponseTopic, "")},
		{mq.Int(mq.TopicAlias, 1)},
		{mq.User("k", "\xff")},
	} {
		s.expectConnectRefused(mq.Options{ID: s.root, Will: &mq.Packet{Topic: s.root, Props: props}}.Encode())
	}
	s.expectConnectRefused(longWinded(mq.Options{ID: s.root}.Encode()))
}

// MQTT-2.2.1-5, MQTT-3.4.2-1, MQTT-3.5.2-1, MQTT-3.6.2-1, MQTT-3.7.2-1.
func TestMalformedAckEndsTheConnection(t *testing.T) {
	inEachVersion(t, func(_ *testing.T, s *stage) {
		for kind, codeOfAnother := range map[mq.Type]byte{mq.Puback: 0x92, mq.Pubrec: 0x92, mq.Pubrel: 0x80,
			mq.Pubcomp: 0x10} {
			s.expectFatal(mq.Packet{Type: kind}.Encode(s.version))
			first := mq.Packet{Type: kind}.Encode(s.version)[0]
			for _, end := range [][]byte{{0xFF}, {0xFF, 0}, {1}, {codeOfAnother}, {0, 0, 0}, {0, 1}, {0, 2, 0x01, 0}} {
				s.expectFatal(mq.Frame(first, append([]byte{0, 1}, end...)))
			}
		}
	})
}

// Sections 3.4.2.1 to 3.7.2.1.
func TestAckMayHaveAnyCodeOfItsType(t *testing.T) {
	c := inMQTT5(t).client()
	why := mq.Props{mq.Text(mq.ReasonString, "why"), mq.User("k", "v"), mq.User("k", "v")}
	for _, code := range []byte{0x00, 0x10, 0x80, 0x83, 0x87, 0x90, 0x91, 0x97, 0x99} {
		c.Send(mq.Packet{Type: mq.Puback, ID: 1, Code: code}, mq.Packet{Type: mq.Pubrec, ID: 1, Code: code, Props: why})
	}
	c.Send(mq.Packet{Type: mq.Pubrel, ID: 1, Code: 0x92, Props: why}, mq.Packet{Type: mq.Pubcomp, ID: 1, Code: 0x92})
	c.Ping()
}

// MQTT-4.3.2-4, MQTT-4.3.3-8, MQTT-4.3.3-11.
func TestAckOfTheWrongTypeEndsTheConnectionAndLosesNothing(t *testing.T) {
	inEachVersion(t, func(_ *testing.T, s *stage) {
		for qos, wrong := range map[byte][]mq.Type{1: {mq.Pubrec, mq.Pubcomp}, 2: {mq.Puback, mq.Pubcomp}} {
			id := fmt.Sprint("~/", qos)
			s.offline(id, id, qos)
			s.client().Publish(s.at(id), "kept", qos)
			for _, kind := range wrong {
				c := s.join(mq.Options{ID: id, Persistent: true, ManualAck: true})
				c.Send(mq.Packet{Type: kind, ID: c.Expect("kept")[0].ID}, mq.Packet{Type: mq.Pingreq})
				s.expectClosed(c, mq.ProtocolError)
			}
			s.session(id).ExpectOnly("kept")
		}
	})
}

// MQTT-1.5.5-1, MQTT-3.14.2-1, section 2.2.2.2. A DISCONNECT that is taken for a sound one would discard the will.
func TestMalformedMQTT5PacketEndsTheConnectionWithItsWill(t *testing.T) {
	t.Parallel()
	filters := []mq.Filter{{Filter: "a"}}
	with := func(kind mq.Type, props ...mq.Prop) []byte {
		return mq.Packet{Type: kind, ID: 1, Filters: filters, Props: props}.Encode(mq.V5)
	}
	for name, packet := range map[string][]byte{
		"DISCONNECT with an undefined code": {0xE0, 1, 0x03},
		"DISCONNECT with a byte too many":   {0xE0, 3, 0, 0, 0},
		"DISCONNECT with a topic alias":     with(mq.Disconnect, mq.Int(mq.TopicAlias, 1)),
		"PINGREQ with a body":               {0xC0, 1, 0},
		"AUTH":                              {0xF0, 0},
		"SUBSCRIBE with a byte too many":    padded(with(mq.Subscribe)),
		"SUBSCRIBE with a reason":           with(mq.Subscribe, mq.Text(mq.ReasonString, "why")),
		"UNSUBSCRIBE with a byte too many":  padded(with(mq.Unsubscribe)),
		"UNSUBSCRIBE with an identifier":    with(mq.Unsubscribe, mq.Int(mq.SubscriptionID, 1)),
		"PUBLISH with a will delay": mq.Packet{Type: mq.Publish, Topic: "a",
			Props: mq.Props{mq.Int(mq.WillDelay, 1)}}.Encode(mq.V5),
		"a long-winded remaining length": longWinded([]byte{0xC0, 0}),
		"a long-winded property length":  {0x30, 5, 0, 1, 'a', 0x80, 0},
		"a long-winded identifier":       {0x82, 10, 0, 1, 3, 0x0B, 0x81, 0, 0, 1, 'a', 0},
	} {
		run(t, name, func(t *testing.T) {
			s := sharedStage(t, mq.V5)
			watcher, c := s.subscriber("~"), s.join(mq.Options{Will: s.will("~", "gone")})
			c.SendBytes(append(packet, 0xE0, 0))
			code := c.AwaitClose().Code
			equal(t, fmt.Sprintf("the code %#x names a fault", code), code == mq.MalformedPacket ||
				code == mq.ProtocolError, true)
			watcher.Expect("gone")
		})
	}
}

// MQTT 3 does not ask for the shortest form, and small devices write a fixed two bytes.
func TestMQTT3MayPadItsRemainingLength(t *testing.T) {
	t.Parallel()
	c := sharedStage(t, mq.V311).client()
	c.SendBytes(longWinded([]byte{0xC0, 0}))
	c.Await(mq.Pingresp)
}

// MQTT-3.1.2-24. The client fails the test on any packet over its maximum.
func TestNoAnswerPassesTheClientsMaximumPacketSize(t *testing.T) {
	s := inMQTT5(t)
	for most := range uint32(60) {
		o := mq.Options{Props: mq.Props{mq.Int(mq.MaximumPacketSize, most+1)}}
		s.expectAnswersFit(o, int(most+1))

		c := mq.Open(t, s.MQTT, o)
		c.SendBytes(append(o.Encode(), 0xE0, 0)) // without a client id
		c.AwaitClose()
		answers := c.Unread()
		assigned := len(answers) == 1 && answers[0].Code == 0 && answers[0].Props.Has(mq.AssignedClientID)
		equal(t, fmt.Sprint("an id is assigned within ", most+1), assigned, most+1 >= 40)

		o.ID = s.root
		c = mq.Open(t, s.MQTT, o)
		c.SendBytes(padded(o.Encode()))
		expectNoSession(t, c)
	}
}

func (s *stage) expectAnswersFit(o mq.Options, most int) {
	s.t.Helper()
	if most < 5 {
		o.ID = s.root
		c := mq.Open(s.t, s.MQTT, o)
		c.SendBytes(o.Encode())
		s.expectClosed(c)
		return
	}
	for _, kind := range []mq.Type{mq.Subscribe, mq.Unsubscribe} {
		c := s.join(o)
		equal(s.t, "CONNACK has every limit", c.Connack.Props.Has(mq.TopicAliasMaximum), most >= 16)
		refused := c.TryPublish(mq.Packet{Topic: "!RESERVE/" + strings.Repeat("x", 60), QoS: 1})
		equal(s.t, "the answer to a bad command", refused.Type, mq.Puback)
		equal(s.t, "its code", refused.Code, mq.TopicNameInvalid)
		filters := slices.Repeat([]mq.Filter{{Filter: s.root}}, most-4)
		if most > 5 {
			c.Request(mq.Packet{Type: kind, Filters: filters[1:]})
		}
		c.Send(mq.Packet{Type: kind, ID: 1, Filters: filters})
		equal(s.t, "the answer to too many filters", c.AwaitClose().Code, mq.PacketTooLarge)
	}
}
