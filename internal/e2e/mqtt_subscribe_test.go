package e2e

import (
	"slices"
	"strconv"
	"strings"
	"testing"

	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

// Section 4.7, for live and for retained messages.
func TestFiltersMatchAsSpecified(t *testing.T) {
	topics := []string{"~", "~/", "~//", "~/A", "~/a", "~/a b", "~/a/", "~/a/b", "~/a/b/c", "~//b", "~/$x", "/~"}
	matches := map[string]string{
		"~":       "~",
		"~/a":     "~/a",
		"~/a b":   "~/a b",
		"~/a/":    "~/a/",
		"~/+":     "~/,~/A,~/a,~/a b,~/$x",
		"~/+/+":   "~//,~/a/,~/a/b,~//b",
		"~/+/b":   "~/a/b,~//b",
		"~/a/#":   "~/a,~/a/,~/a/b,~/a/b/c",
		"~//#":    "~/,~//,~//b",
		"~/+/#":   "~/,~//,~/A,~/a,~/a b,~/a/,~/a/b,~/a/b/c,~//b,~/$x",
		"~/+/+/#": "~//,~/a/,~/a/b,~/a/b/c,~//b",
		"~/#":     "~,~/,~//,~/A,~/a,~/a b,~/a/,~/a/b,~/a/b/c,~//b,~/$x",
		"+/~":     "/~",
	}
	inEachVersion(t, func(t *testing.T, s *stage) {
		live, pub := map[string]*mq.Client{}, s.client()
		for filter := range matches {
			live[filter] = s.subscriber(filter)
		}
		for _, topic := range topics {
			pub.Retain(s.at(topic), topic)
		}
		for filter, list := range matches {
			want := strings.Split(list, ",")
			equalList(t, "live for "+filter, mq.Payloads(live[filter].Drain()), want...)
			equalList(t, "retained for "+filter, sorted(mq.Payloads(s.subscriber(filter).Drain())), sorted(want)...)
		}
	})
}

// MQTT-4.7.2-1, for live and for retained messages.
func TestLeadingWildcardSkipsDollarTopics(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	live, named := s.subscriber("#", "+/x"), s.subscriber("$app/#")
	s.client().Retain("$app/x", "hidden")
	live.ExpectNothing()
	named.ExpectOnly("hidden")
	s.subscriber("#", "+/x", "+/#").ExpectNothing()
	s.subscriber("$app/+").ExpectOnly("hidden")
}

// MQTT-4.7.1-1, MQTT-4.7.1-2, MQTT-4.7.3-1, MQTT-4.8.2-1, MQTT-4.8.2-2, MQTT-3.9.3-1.
func TestInvalidFiltersAreRefusedOneByOne(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		invalid := mq.Failure
		if s.version == mq.V5 {
			invalid = mq.TopicFilterInvalid
		}
		c := s.client()
		for _, bad := range []string{"a/b#", "a+/b", "a/#/b", "a/+b", "##", "$share//x", "$share/g", "$share/g/",
			"$share/g+/x", "$share/#"} {
			ack := c.Request(mq.Packet{
				Type: mq.Subscribe, Filters: []mq.Filter{
					{Filter: s.root, QoS: 2}, {Filter: bad}, {Filter: s.at("~/b")},
				},
			})
			equalList(t, "the codes around "+bad, ack.Codes, 2, invalid, 0)
		}
		s.publish("~", "x")
		c.ExpectOnly("x")
	})
}

// MQTT-3.8.4-3.
func TestSubscribingAgainReplacesTheSubscription(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		c := s.client()
		c.Subscribe(s.root, 1, mq.Int(mq.SubscriptionID, 5))
		c.Subscribe(s.root, 0)
		s.publish("~", "x")
		got := c.ExpectOnly("x")[0]
		equal(t, "the QoS", got.QoS, 0)
		equalList(t, "the identifiers", subscriptionIDs(got))
	})
}

// MQTT-3.10.4-1 to -6, MQTT-3.11.3-1.
func TestUnsubscribeRemovesTheExactFilter(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		c := s.subscriber("~/a", "~/b", "~/c/+")
		ack := c.Request(mq.Packet{Type: mq.Unsubscribe, Filters: []mq.Filter{
			{Filter: s.at("~/a")}, {Filter: s.at("~/+")}, {Filter: s.at("~/c/+")},
		}})
		if s.version == mq.V5 {
			equalList(t, "the codes", ack.Codes, 0, mq.NoSubscriptionExisted, 0)
		}
		for _, topic := range []string{"~/a", "~/b", "~/c/d"} {
			s.publish(topic, topic)
		}
		c.ExpectOnly("~/b")
	})
}

// MQTT-3.10.4-3.
func TestDeliveryIsCompletedAfterUnsubscribing(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		c := s.join(mq.Options{ManualAck: true})
		c.Subscribe(s.root, 2)
		s.client().Publish(s.root, "x", 2)
		p := c.Expect("x")[0]
		c.Unsubscribe(s.root)
		c.Ack(p)
		equal(t, "the id of PUBREL", c.Await(mq.Pubrel).ID, p.ID)
	})
}

func subscriptionIDs(p mq.Packet) (ids []uint32) {
	for _, prop := range p.Props.All(mq.SubscriptionID) {
		ids = append(ids, prop.Int)
	}
	slices.Sort(ids)
	return ids
}

// MQTT-3.3.4-2 to -4.
func TestOverlappingSubscriptionsGiveOneCopyWithAllIdentifiers(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		c := s.client()
		c.Subscribe(s.at("~/#"), 0, mq.Int(mq.SubscriptionID, 1))
		c.Subscribe(s.at("~/+"), 2, mq.Int(mq.SubscriptionID, 268_435_455))
		c.Subscribe(s.at("~/a"), 1)
		c.Subscribe(s.at("~/b"), 1, mq.Int(mq.SubscriptionID, 3))
		s.client().Publish(s.at("~/a"), "x", 2)
		got := c.ExpectOnly("x")[0]
		equal(t, "the QoS", got.QoS, 2)
		if s.version == mq.V5 {
			equalList(t, "the identifiers", subscriptionIDs(got), 1, 268_435_455)
		}
	})
}

// MQTT-3.3.4-3.
func TestRetainedAndQueuedMessagesCarryIdentifiers(t *testing.T) {
	s := inMQTT5(t)
	s.client().Retain(s.root, "retained")
	c := s.session("~")
	c.Subscribe(s.root, 1, mq.Int(mq.SubscriptionID, 9))
	equalList(t, "the identifiers", subscriptionIDs(c.Expect("retained")[0]), 9)
	c.Disconnect()
	s.publish("~", "queued")
	equalList(t, "the identifiers", subscriptionIDs(s.session("~").Expect("queued")[0]), 9)
}

// MQTT-3.8.3-3.
func TestNoLocalHoldsForItsOwnSubscriptionAlone(t *testing.T) {
	s := inMQTT5(t)
	c := s.client()
	c.SubscribeWith(mq.Filter{Filter: s.at("~/#"), QoS: 2, NoLocal: true}, mq.Int(mq.SubscriptionID, 1))
	c.Subscribe(s.at("~/echo"), 0, mq.Int(mq.SubscriptionID, 2))
	c.Publish(s.at("~/quiet"), "own", 1)
	c.Publish(s.at("~/echo"), "echo", 1)
	s.publish("~/quiet", "foreign")
	echo := c.ExpectOnly("echo", "foreign")[0]
	equal(t, "the QoS", echo.QoS, 0)
	equalList(t, "the identifiers", subscriptionIDs(echo), 2)
}

// Section 4.8.2, MQTT-4.8.2-3.
func TestSharedGroupGetsEachMessageOnce(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		s.client().Retain(s.at("~/a"), "retained messages are not sent to groups")
		first, second := s.subscriber("$share/g/~/+"), s.client()
		second.Subscribe(s.at("$share/g/~/+"), 0)
		otherGroup, otherFilter := s.subscriber("$share/h/~/+"), s.subscriber("$share/g/~/a")
		payloads := numbered(40)
		s.publish("~/a", payloads...)
		one, two := first.Drain(), second.Drain()
		if len(one) == 0 || len(two) == 0 {
			t.Fatalf("the members got %d and %d messages", len(one), len(two))
		}
		equalList(t, "the members' QoS", []byte{one[0].QoS, two[0].QoS}, 1, 0)
		equalList(t, "the group's messages", sorted(mq.Payloads(append(one, two...))), sorted(payloads)...)
		otherGroup.ExpectOnly(payloads...)
		otherFilter.ExpectOnly(payloads...)

		first.Unsubscribe(s.at("$share/g/~/+"))
		s.publish("~/a", "a", "b")
		second.ExpectOnly("a", "b")
	})
}

// Section 4.8.2: a shared and an ordinary subscription each give a copy.
func TestSharedAndOrdinarySubscriptionsAreApart(t *testing.T) {
	s := inMQTT5(t)
	c := s.subscriber("$share/g/~", "~")
	s.publish("~", "both")
	c.ExpectOnly("both", "both")
	c.Unsubscribe(s.root)
	s.publish("~", "shared")
	c.ExpectOnly("shared")
}

func TestSharedGroupPrefersConnectedMembersAndElseQueues(t *testing.T) {
	s := inMQTT5(t)
	s.offline("~away", "$share/g/~", 1)
	here := s.subscriber("$share/g/~")
	s.publish("~", numbered(10)...)
	here.ExpectOnly(numbered(10)...)
	here.Disconnect()
	s.publish("~", "queued")
	s.session("~away").ExpectOnly("queued")
}

// MQTT-4.8.2-6.
func TestSharedMessageThatAMemberRefusesGoesToNoOther(t *testing.T) {
	s := inMQTT5(t)
	first := s.join(mq.Options{ManualAck: true})
	first.Subscribe(s.at("$share/g/~"), 1)
	s.publish("~", "x")
	second := s.subscriber("$share/g/~")
	first.Send(mq.Packet{Type: mq.Puback, ID: first.Expect("x")[0].ID, Code: mq.Failure})
	first.Disconnect()
	second.ExpectNothing()
}

// Section 4.7.2.
func TestSysTopicsAreTheBrokersAlone(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		c := s.subscriber("$SYS/broker/clients/connected")
		if p := c.Await(mq.Publish); !isCount(p.Payload) {
			t.Errorf("got %v, want a count", p)
		}
		sub := s.subscriber("$SYS/~")
		ack := s.client().TryPublish(mq.Packet{Topic: s.at("$SYS/~"), Payload: "forged", QoS: 1})
		equal(t, "the publish failed", ack.Failed(), true)
		s.client().TryPublish(mq.Packet{Topic: s.at("$SYS/~"), Payload: "forged"})
		sub.ExpectNothing()
	}, "--sys-interval", "200ms")
}

func isCount(text string) bool {
	_, err := strconv.ParseUint(text, 10, 64)
	return err == nil
}
