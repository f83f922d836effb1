package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

var levels = []byte{0, 1, 2}

// MQTT-3.8.4-8, MQTT-3.3.4-1.
func TestDeliveryHasTheLowerOfTheTwoQoS(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		pub := s.client()
		for _, granted := range levels {
			sub := s.client()
			sub.Subscribe(s.root, granted)
			for _, qos := range levels {
				pub.Publish(s.root, "x", qos)
				got := sub.Expect("x")[0]
				equal(t, fmt.Sprintf("the QoS of %d to %d", qos, granted), got.QoS, min(qos, granted))
				equal(t, "the topic [MQTT-3.3.2-3]", got.Topic, s.root)
			}
		}
	})
}

// MQTT-4.6.0-5, MQTT-4.6.0-6. Of acks, MQTT-4.6.0-2 and -3 ask this only of a client.
func TestMessagesAndTheirAcksKeepTheirOrder(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		sub, pub, payloads := s.client(), s.client(), numbered(300)
		sub.Subscribe(s.root, 2)
		for _, qos := range levels {
			for window := range slices.Chunk(payloads, 15) {
				var burst []mq.Packet
				for _, payload := range window {
					burst = append(burst, mq.Packet{
						Type: mq.Publish, Topic: s.root, Payload: payload, QoS: qos, ID: pub.NextID(),
					})
				}
				pub.Send(burst...)
				for _, ack := range [][]mq.Type{nil, {mq.Puback}, {mq.Pubrec, mq.Pubcomp}}[qos] {
					for _, p := range burst {
						equal(t, "the id of "+ack.String(), pub.Await(ack).ID, p.ID)
					}
				}
			}
			sub.Expect(payloads...)
		}
		sub.ExpectNothing()
	})
}

func TestMessagesCrossProtocolVersionsUnchanged(t *testing.T) {
	s := inMQTT5(t)
	var clients []*mq.Client
	for _, v := range versions {
		c := s.join(mq.Options{Version: v})
		c.Subscribe(s.at("~/#"), 1)
		clients = append(clients, c)
	}
	// The sizes are those at which the length field grows.
	payloads := []string{
		"", "\x00\xff\xfe", strings.Repeat("a", 128), strings.Repeat("b", 16384), strings.Repeat("c", 200_000),
	}
	topic := s.at("~/\ufeffGrüße 🚗//") // MQTT-1.5.4-3, MQTT-4.7.3-4
	for _, pub := range clients {
		for _, payload := range payloads {
			pub.Publish(topic, payload, 1, mq.User("k", "v"))
			for _, sub := range clients {
				equal(t, "the topic", sub.Expect(payload)[0].Topic, topic)
			}
		}
	}
}

// MQTT-4.3.3-10, MQTT-4.3.3-12.
func TestRepeatedQoS2PublishIsDeliveredOnce(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		sub := s.subscriber("~")
		o := mq.Options{ID: "~", Persistent: true, ManualAck: true}
		p := mq.Packet{Type: mq.Publish, Topic: s.root, Payload: "once", QoS: 2, ID: 7}
		pub := s.join(o)
		pub.Send(p)
		pub.Await(mq.Pubrec)
		p.Dup = true
		pub.Send(p)
		equal(t, "the repeat failed", pub.Await(mq.Pubrec).Failed(), false)
		pub.Drop()

		pub = s.join(o)
		pub.Send(p)
		rec := pub.Await(mq.Pubrec)
		equal(t, "the repeat on a new connection failed", rec.Failed(), false)
		pub.Ack(rec)
		equal(t, "the PUBCOMP code", pub.Await(mq.Pubcomp).Code, 0)

		pub.Send(mq.Packet{Type: mq.Publish, Topic: s.root, Payload: "same id, new message", QoS: 2, ID: 7})
		pub.Ack(pub.Await(mq.Pubrec))
		pub.Await(mq.Pubcomp)
		equalList(t, "packets that nothing called for", mq.Payloads(pub.Unread()))
		sub.ExpectOnly("once", "same id, new message")
	})
}

// MQTT-4.3.2-5, MQTT-3.3.1-3.
func TestRepeatedQoS1PublishIsANewMessageWithoutDup(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		sub, pub := s.subscriber("~"), s.client()
		for range 2 {
			pub.Send(mq.Packet{Type: mq.Publish, Topic: s.root, Payload: "x", QoS: 1, ID: 7, Dup: true})
			pub.Await(mq.Puback)
			equal(t, "DUP", sub.Expect("x")[0].Dup, false)
		}
	})
}

// MQTT-4.3.3-11, section 3.7.2.1.
func TestUnknownPubrelIsCompleted(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		c := s.client()
		c.Send(mq.Packet{Type: mq.Puback, ID: 8}, mq.Packet{Type: mq.Pubcomp, ID: 8}, mq.Packet{Type: mq.Pubrel, ID: 9})
		equal(t, "the id of PUBCOMP", c.Await(mq.Pubcomp).ID, 9)
		c.Ping()
	})
}

// MQTT-3.3.2-2.
func TestWildcardInATopicIsNeverPublished(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		sub := s.subscriber("~/#")
		for _, topic := range []string{"~/#", "~/+", "~/a+b"} {
			equal(t, topic+" failed", s.client().TryPublish(mq.Packet{Topic: s.at(topic), QoS: 1}).Failed(), true)
		}
		sub.ExpectNothing()
	})
}

// MQTT-3.3.2-4, MQTT-3.3.2-15 to -18, MQTT-3.3.2-20: live, queued and retained.
func TestPropertiesAreForwardedUnaltered(t *testing.T) {
	s := inMQTT5(t)
	live := s.subscriber("~")
	s.offline("~", "~", 1)
	s.client().Retain(s.root, "x", everyProperty...)
	for _, sub := range []*mq.Client{live, s.session("~"), s.subscriber("~")} {
		expectEveryProperty(t, sub.Expect("x")[0])
	}
}

var everyProperty = mq.Props{
	mq.Int(mq.PayloadFormat, 1), mq.Text(mq.ContentType, "text/plain"),
	mq.Text(mq.ResponseTopic, "answers/7"), mq.Text(mq.CorrelationData, "\x00\xff"),
	mq.User("b", "1"), mq.User("a", "2"), mq.User("b", "1"), mq.User("", ""),
}

func expectEveryProperty(t *testing.T, p mq.Packet) {
	t.Helper()
	got := slices.Clone(p.Props)
	slices.SortStableFunc(got, func(a, b mq.Prop) int { return int(a.ID) - int(b.ID) })
	equalList(t, "the properties", got, everyProperty...)
}

// Section 4.10.
func TestRequestAndResponse(t *testing.T) {
	s := inMQTT5(t)
	responder, requester := s.subscriber("~/ask"), s.subscriber("~/answer")
	requester.Publish(s.at("~/ask"), "ping", 1, mq.Text(mq.ResponseTopic, s.at("~/answer")),
		mq.Text(mq.CorrelationData, "42"))
	request := responder.Expect("ping")[0]
	responder.Publish(request.Props.Text(mq.ResponseTopic), "pong", 1, request.Props.All(mq.CorrelationData)...)
	equal(t, "the correlation data", requester.ExpectOnly("pong")[0].Props.Text(mq.CorrelationData), "42")
}

// MQTT-3.3.2-5, MQTT-3.3.2-6: queued and retained.
func TestMessagesExpireAndTheRestCountDown(t *testing.T) {
	s := inMQTT5(t)
	s.offline("~", "~/#", 1)
	pub, began := s.client(), time.Now()
	pub.Retain(s.at("~/short"), "short", mq.Int(mq.MessageExpiry, 1))
	pub.Retain(s.at("~/long"), "long", mq.Int(mq.MessageExpiry, 1000))
	letPass(2100 * time.Millisecond)
	for _, sub := range []*mq.Client{s.session("~"), s.subscriber("~/#")} {
		left := sub.ExpectOnly("long")[0].Props.Int(mq.MessageExpiry)
		if least := 999 - uint32(time.Since(began).Seconds()); left > 998 || left < least {
			t.Errorf("%d s are left, want %d to 998", left, least)
		}
	}
}

// MQTT-3.3.2-7, MQTT-3.3.2-12, section 3.3.2.3.4.
func TestPublisherMayUseTopicAliases(t *testing.T) {
	s := inMQTT5(t)
	sub, pub := s.subscriber("~/#"), s.session("~")
	most := pub.Connack.Props.Int(mq.TopicAliasMaximum)
	if most < 2 {
		t.Fatalf("the Topic Alias Maximum is %d", most)
	}
	for _, step := range []struct {
		alias      uint32
		sent, want string
	}{{1, "~/a", "~/a"}, {most, "~/b", "~/b"}, {1, "", "~/a"}, {most, "", "~/b"}, {1, "~/c", "~/c"}, {1, "", "~/c"}} {
		pub.Publish(s.at(step.sent), "x", 1, mq.Int(mq.TopicAlias, step.alias))
		equal(t, "the topic", sub.Expect("x")[0].Topic, s.at(step.want))
	}
	pub.Disconnect()
	forgotten := s.session("~").TryPublish(mq.Packet{QoS: 1, Props: mq.Props{mq.Int(mq.TopicAlias, 1)}})
	equal(t, "the answer to an alias of the last connection", forgotten.Type, mq.Disconnect)
	if most < 0xFFFF {
		over := s.client().TryPublish(mq.Packet{
			Topic: s.at("~/a"), QoS: 1, Props: mq.Props{mq.Int(mq.TopicAlias, most+1)},
		})
		equal(t, "the code for an alias over the maximum [MQTT-3.3.2-9]", over.Code, mq.TopicAliasInvalid)
	}
	sub.ExpectNothing()
}

// MQTT-3.1.2-26, MQTT-3.3.2-7, MQTT-3.3.2-11. The client checks each alias as it resolves it.
func TestSubscriberGetsTopicAliasesWithinItsMaximum(t *testing.T) {
	s := inMQTT5(t)
	o := mq.Options{ID: "~", Persistent: true, ManualAck: true, Props: mq.Props{mq.Int(mq.TopicAliasMaximum, 2)}}
	sub, topics := s.join(o), strings.Fields("a b a c d a b c")
	sub.Subscribe(s.at("~/+"), 1)
	for _, topic := range topics {
		s.publish("~/"+topic, topic)
	}
	check := func(sub *mq.Client) (aliased bool) {
		for _, p := range sub.Expect(topics...) {
			equal(t, "the topic", p.Topic, s.at("~/"+p.Payload))
			aliased = aliased || p.Props.Has(mq.TopicAlias)
		}
		return aliased
	}
	equal(t, "an alias was used", check(sub), true)
	check(s.join(o)) // what is sent again may not lean on the aliases of the last connection
}

// MQTT-3.3.4-9, MQTT-4.9.0-2, MQTT-4.9.0-3.
func TestSubscribersReceiveMaximumIsKept(t *testing.T) {
	t.Parallel()
	each(t, []byte{1, 2}, func(t *testing.T, qos byte) {
		s := sharedStage(t, mq.V5)
		sub, pub := s.join(mq.Options{ManualAck: true, Props: mq.Props{mq.Int(mq.ReceiveMaximum, 2)}}), s.client()
		sub.Subscribe(s.root, qos)
		payloads := numbered(6)
		for _, payload := range payloads {
			pub.Publish(s.root, payload, qos)
		}
		flying := sub.Expect("0", "1")
		for _, next := range payloads[2:] {
			oldest := flying[0]
			if qos == 2 {
				sub.Ack(oldest)
				oldest = sub.Await(mq.Pubrel)
			}
			sub.Ping()
			equalList(t, "messages beyond the maximum", mq.Payloads(sub.Unread()))
			sub.Ack(oldest)
			flying = append(flying[1:], sub.Expect(next)...)
		}
	})
}

// MQTT-4.4.0-2, section 4.9: a PUBREC with an error ends the exchange and frees its place.
func TestSubscriberMayRefuseAQoS2Message(t *testing.T) {
	s := inMQTT5(t)
	sub, pub := s.join(mq.Options{ManualAck: true, Props: mq.Props{mq.Int(mq.ReceiveMaximum, 1)}}), s.client()
	sub.Subscribe(s.root, 2)
	pub.Publish(s.root, "refused", 2)
	pub.Publish(s.root, "next", 2)
	sub.Send(mq.Packet{Type: mq.Pubrec, ID: sub.Expect("refused")[0].ID, Code: mq.Failure})
	sub.Expect("next")
	equal(t, "the count of other packets", len(sub.Unread()), 0)
}

// MQTT-3.1.2-24, MQTT-3.1.2-25, MQTT-3.4.2-2.
func TestSubscribersMaximumPacketSizeIsKept(t *testing.T) {
	s := inMQTT5(t)
	const most = 100
	small := s.join(mq.Options{Props: mq.Props{mq.Int(mq.MaximumPacketSize, most), mq.Int(mq.ReceiveMaximum, 1)}})
	small.Subscribe(s.root, 1)
	other := s.subscriber("~")
	fits := strings.Repeat("x", most-len(mq.Packet{Type: mq.Publish, Topic: s.root, QoS: 1}.Encode(mq.V5)))
	s.publish("~", fits+"y", fits, fits+"z", "last")
	small.ExpectOnly(fits, "last")
	other.ExpectOnly(fits+"y", fits, fits+"z", "last")

	longError := small.TryPublish(mq.Packet{Topic: "!RESERVE/" + strings.Repeat("long", 50), QoS: 1})
	equal(t, "the code of a PUBACK whose reason does not fit", longError.Code, mq.TopicNameInvalid)
}

// MQTT-2.2.1-4: an id that is in use is not given out when the ids wrap around.
func TestPacketIDInUseIsNeverReused(t *testing.T) {
	s := inMQTT5(t)
	sub, pub := s.join(mq.Options{ManualAck: true}), s.client()
	sub.Subscribe(s.root, 1)
	pub.Publish(s.root, "held", 1)
	held := sub.Expect("held")[0]
	for burst := range slices.Chunk(make([]mq.Packet, 0xFFFF-1), 255) {
		for i := range burst {
			burst[i] = mq.Packet{Type: mq.Publish, Topic: s.root, QoS: 1, ID: pub.NextID()}
		}
		pub.Send(burst...)
		for i := range burst {
			pub.Await(mq.Puback)
			burst[i], _ = mq.AckOf(sub.Await(mq.Publish))
			if burst[i].ID == held.ID {
				t.Fatalf("the id %d came again while unacknowledged", held.ID)
			}
		}
		sub.Send(burst...)
	}
	pub.Publish(s.root, "wrapped", 1)
	sub.Ping()
	early := sub.Unread()
	if len(early) > 0 && early[0].ID == held.ID {
		t.Fatalf("the id %d came again while unacknowledged", held.ID)
	}
	sub.Ack(held)
	equalList(t, "the last message", mq.Payloads(append(early, sub.Drain()...)), "wrapped")
}
