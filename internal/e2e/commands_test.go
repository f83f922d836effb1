package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

func TestReserveAllowsAndProhibits(t *testing.T) {
	inEachVersion(t, func(_ *testing.T, s *stage) {
		allowed := []*mq.Client{
			s.subscriber("!AP/~/HASH{a}"), s.subscriber("!AP/~/PLUS/power{b/y}"), s.subscriber("!AP/~/#{ A/Y }"),
		}
		denied := []*mq.Client{s.subscriber("!AP/~/HASH{a/x}"), s.subscriber("!AP/~/+/power{c}"), s.subscriber("~/#")}
		s.command("!RESERVE/~/HASH{a,b|a/x}")
		s.publish("~/kitchen/power", "7")
		for _, c := range allowed {
			equal(s.t, "the topic", c.ExpectOnly("7")[0].Topic, s.at("~/kitchen/power"))
		}
		for _, c := range denied {
			c.ExpectNothing()
		}
	})
}

func TestEveryFormOfReserve(t *testing.T) {
	inEachVersion(t, func(_ *testing.T, s *stage) {
		for _, step := range [][3]string{ // the command, then the reasons for a and b
			{"!RESERVE/~/HASH{a}", "allowed", "not_allowed"},
			{"!RESERVE/~/#{b|}", "not_allowed", "allowed"},
			{"!RESERVE/~/HASH{|a}", "prohibited", "not_allowed"},
			{"!RESERVE/~/HASH{|}", "not_allowed", "not_allowed"},
			{"!RESERVE/~/HASH{*|b}", "allowed", "prohibited"},
			{"!RESERVE/~/HASH{a|*}", "prohibited", "prohibited"},
			{"!RESERVE/~/HASH{}", "unreserved", "unreserved"},
			{"!RESERVE/~/PLUS{ B , a|A }", "prohibited", "allowed"},
			{"!RESERVE/~/+{}", "unreserved", "unreserved"},
		} {
			s.command(step[0])
			s.expectReason("~/x", "a", step[1])
			s.expectReason("~/x", "b", step[2])
		}
	})
}

func TestEscapesAreWholeLevelsOnly(t *testing.T) {
	s := inMQTT5(t)
	s.command("!RESERVE/~/SURPLUS/HASHTAG{a}")
	s.expectReason("~/SURPLUS/HASHTAG", "a", "allowed")
	s.expectReason("~/SURx/HASHTAG", "a", "unreserved")
	word, plain := s.subscriber("!AP/~/SURPLUS/HASHTAG{a}"), s.subscriber("~/HASH")
	s.publish("~/SURPLUS/HASHTAG", "word")
	s.publish("~/other", "outside a command, HASH is a word too")
	s.publish("~/HASH", "plain")
	word.ExpectOnly("word")
	plain.ExpectOnly("plain")
}

func TestOtherTopicsWithABangAreOrdinary(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		for _, topic := range []string{"!alarm/~", "!RESERVED/~{a}", "!APPLE/~{a}", "!reserve/~{a}",
			"~/!RESERVE/x{a}"} {
			c := s.subscriber(topic)
			s.publish(topic, "x")
			equal(t, "the topic", c.ExpectOnly("x")[0].Topic, s.at(topic))
		}
		s.expectReason("~", "a", "unreserved")
	})
}

func TestWithdrawalOutlastsTheDevicesNextReserve(t *testing.T) {
	inEachVersion(t, func(_ *testing.T, s *stage) {
		s.command("!RESERVE/~/HASH{a,b}")
		a, b := s.subscriber("!AP/~/HASH{a/x}"), s.subscriber("!AP/~/HASH{b}")
		s.command("!PBAC/WITHDRAW/~/HASH{a}")
		s.publish("~/x", "withdrawn")
		s.command("!RESERVE/~/HASH{}", "!RESERVE/~/HASH{a,b}")
		s.publish("~/x", "reserved again")
		s.Lift(s.at("~/#"))
		s.publish("~/x", "lifted")
		a.ExpectOnly("lifted")
		b.ExpectOnly("withdrawn", "reserved again", "lifted")
	})
}

func TestUnsubscribeTakesEitherSpelling(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		for subscribed, spellings := range map[string][]string{
			"!AP/~/PLUS{a}":          {"!AP/~/PLUS{a}", "!AP/~/+{a}", "~/+"},
			"$share/g/!AP/~/PLUS{a}": {"!AP/$share/g/~/PLUS{a}", "$share/g/~/+"},
		} {
			for _, spelling := range spellings {
				c := s.subscriber(subscribed)
				if ack := c.Unsubscribe(s.at(spelling)); s.version == mq.V5 {
					equalList(t, "the code for "+spelling, ack.Codes, 0)
				}
				s.publish("~/x", "x")
				c.ExpectNothing()
			}
		}
	})
}

func TestShareMayStandBeforeOrAfterThePurpose(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		s.command("!RESERVE/~/HASH{a}")
		before, after := s.subscriber("$share/g/!AP/~/HASH{a}"), s.subscriber("!AP/$share/g/~/HASH{a}")
		s.publish("~/x", numbered(10)...)
		equalList(t, "the one group's messages", sorted(mq.Payloads(append(before.Drain(), after.Drain()...))),
			numbered(10)...)
	})
}

func TestSubscribingAgainReplacesThePurpose(t *testing.T) {
	s := inMQTT5(t)
	s.command("!RESERVE/~/a{a}", "!RESERVE/~/b{b}")
	c := s.subscriber("!AP/~/PLUS{a}", "!AP/~/PLUS{b}")
	s.publish("~/a", "a")
	s.publish("~/b", "b")
	c.ExpectOnly("b")
}

func TestPresubscriptionGivesAPlainSubscriptionItsPurpose(t *testing.T) {
	inEachVersion(t, func(_ *testing.T, s *stage) {
		existing, stranger := s.join(mq.Options{ID: "~old"}), s.subscriber("~/#")
		existing.Subscribe(s.at("~/#"), 1)
		s.command("!RESERVE/~/HASH{a}", "!PBAC/PRESUB/~old/~/HASH{a}", "!PBAC/PRESUB/~new/~/HASH{a}")
		s.publish("~/x", "presubscribed")
		existing.ExpectOnly("presubscribed")
		stranger.ExpectNothing()

		for range 2 { // it outlasts a clean session
			c := s.join(mq.Options{ID: "~new"})
			s.expectRefused(c, "~/+")
			s.expectRefused(c, "!AP/~/HASH{b}")
			c.Subscribe(s.at("~/#"), 1)
			s.publish("~/x", "again")
			c.ExpectOnly("again")
			c.Disconnect()
		}

		s.command("!PBAC/PRESUB/~old/~/HASH{}")
		s.publish("~/x", "removed")
		existing.ExpectOnly("again", "again")
	})
}

func TestNarrowedMessageNeverWidens(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		a, ax, b, plain := s.subscriber("!AP/~/HASH{a}"), s.subscriber("!AP/~/HASH{a/x}"),
			s.subscriber("!AP/~/HASH{b}"), s.subscriber("~/#")
		s.command("!RESERVE/~/reserved{a}")
		s.publish("!AIP/~/open{a|a/x}", "open")
		s.publish("!AIP/~/reserved{a/x,b}", "reserved")
		s.publish("!AIP/~/open{|}", "for nobody")
		s.publish("~/open", "the next message is not narrowed")
		equal(t, "the topic", a.ExpectOnly("open", "the next message is not narrowed")[0].Topic, s.at("~/open"))
		ax.ExpectOnly("reserved", "the next message is not narrowed")
		b.ExpectOnly("the next message is not narrowed")
		plain.ExpectOnly("the next message is not narrowed")
	})
}

func TestNarrowingStaysWithRetainedMessagesAndWills(t *testing.T) {
	inEachVersion(t, func(_ *testing.T, s *stage) {
		a, b := s.subscriber("!AP/~/will{a}"), s.subscriber("!AP/~/will{b}")
		s.join(mq.Options{Will: s.will("!AIP/~/will{a}", "will")}).Drop()
		a.Expect("will")
		b.ExpectNothing()

		s.client().Retain(s.at("!AIP/~/x{a}"), "retained")
		s.subscriber("!AP/~/x{a}").ExpectOnly("retained")
		s.subscriber("!AP/~/x{b}").ExpectNothing()
		s.subscriber("~/x").ExpectNothing()
	})
}

func TestUserPropertiesStandInForCommands(t *testing.T) {
	s := inMQTT5(t)
	s.command("!RESERVE/~/HASH{a,b,c}")
	claim := func(purpose string) *mq.Client {
		c := s.client()
		c.Subscribe(s.at("~/#"), 1, mq.User("purpose", purpose))
		return c
	}
	a, ax, b, pub := claim("a"), claim("a/x"), claim("B"), s.client()
	pub.Publish(s.at("~/x"), "plain", 1)
	pub.Publish(s.at("~/x"), "only a", 1, mq.User("allow-purposes", "a,d"), mq.User("prohibit-purposes", "a/x"))
	pub.Publish(s.at("~/x"), "not a", 1, mq.User("prohibit-purposes", "a"))
	pub.Publish(s.at("!AIP/~/x{a}"), "both ways narrow", 1, mq.User("allow-purposes", "a/x,b"))
	a.ExpectOnly("plain", "only a")
	ax.ExpectOnly("plain", "both ways narrow")
	b.ExpectOnly("plain", "not a")

	c := s.client()
	equal(t, "the code for a denied purpose", c.TrySubscribe(mq.Filter{Filter: s.at("~/#")}, mq.User("purpose", "d")),
		mq.NotAuthorized)
	for _, malformed := range []string{"", "a//b", "*"} {
		if code := c.TrySubscribe(mq.Filter{Filter: s.at("~/#")}, mq.User("purpose", malformed)); code < mq.Failure {
			t.Errorf("the purpose %q was granted", malformed)
		}
	}
	bad := pub.TryPublish(mq.Packet{Topic: s.at("~/x"), QoS: 1, Props: mq.Props{mq.User("prohibit-purposes", "a//x")}})
	equal(t, "a publish with a malformed purpose failed", bad.Failed(), true)
	a.ExpectNothing()
}

func TestDeliveryCarriesItsPurposeAndNoPublisherCanForgeIt(t *testing.T) {
	s := inMQTT5(t)
	s.command("!RESERVE/~/reserved{a}")
	bound, plain, forged := s.subscriber("!AP/~/reserved{A/x}"), s.subscriber("~/open"), mq.User("telos-purpose",
		"forged")
	pub := s.client()
	pub.Retain(s.at("~/reserved"), "x", forged)
	pub.Retain(s.at("~/open"), "x", forged)
	s.join(mq.Options{Will: s.will("~/open", "will", forged)}).Drop()
	for _, p := range append(bound.Expect("x"), s.subscriber("!AP/~/reserved{a/x}").Expect("x")...) {
		equalList(t, "telos-purpose", p.Props.User("telos-purpose"), "a/x")
	}
	for _, p := range append(plain.Expect("x", "will"), s.subscriber("~/open").Expect("x")...) {
		equalList(t, "telos-purpose without a purpose", p.Props.User("telos-purpose"))
	}
}

func TestOnlyAllowedSubscriptionsLendTheirOptions(t *testing.T) {
	s := inMQTT5(t)
	c := s.client()
	c.SubscribeWith(mq.Filter{Filter: s.at("!AP/~/HASH{denied}"), QoS: 2, RetainAsPublished: true},
		mq.Int(mq.SubscriptionID, 1))
	c.Subscribe(s.at("!AP/~/x{a}"), 1, mq.Int(mq.SubscriptionID, 2))
	s.command("!RESERVE/~/x{a}")
	s.client().PublishPacket(mq.Packet{Topic: s.at("~/x"), Payload: "x", QoS: 2, Retain: true})
	got := c.ExpectOnly("x")[0]
	equal(t, "the QoS", got.QoS, 1)
	equal(t, "RETAIN", got.Retain, false)
	equalList(t, "the identifiers", subscriptionIDs(got), 2)
	equalList(t, "telos-purpose", got.Props.User("telos-purpose"), "a")
}

func TestCommandsAreNeverForwardedRetainedOrWills(t *testing.T) {
	t.Parallel()
	server := harness.Start(t)
	for _, v := range versions {
		s := newStage(t, server, v)
		all, c := s.subscriber("#", "+/#"), s.subscriber("!REPLY")
		for _, command := range []string{"!RESERVE/~/x{a}", "!PBAC/WITHDRAW/~/x{b}", "!PBAC/PRESUB/c/~/x{a}",
			"!PBAC/CRES/~/x", "!RESERVE/~/bad", "!REPLY"} {
			c.TryPublish(mq.Packet{Topic: s.at(command), Payload: "command", QoS: 1, Retain: true})
			if s.try(mq.Options{Will: s.will(command, "will")}).Connack.Code == 0 {
				t.Errorf("%v took %s as a will", v, command)
			}
		}
		all.ExpectNothing()
		s.subscriber("#", "!REPLY").ExpectNothing()
	}
}

func TestDataSentRightAfterACommandIsCovered(t *testing.T) {
	inEachVersion(t, func(_ *testing.T, s *stage) {
		a, b, pub := s.subscriber("!AP/~/HASH{a}"), s.subscriber("!AP/~/HASH{b}"), s.client()
		for _, qos := range levels {
			topic := s.at("~/" + mq.Unique("t"))
			pub.Send(
				mq.Packet{Type: mq.Publish, Topic: "!RESERVE/" + topic + "{a}", QoS: qos, ID: pub.NextID()},
				mq.Packet{Type: mq.Publish, Topic: topic, Payload: "covered"},
			)
			pub.Ping()
			a.ExpectOnly("covered")
			b.ExpectNothing()
		}
	})
}

func TestCommandsWorkThroughATopicAlias(t *testing.T) {
	s := inMQTT5(t)
	c, alias := s.client(), mq.Int(mq.TopicAlias, 1)
	c.Publish(s.at("!RESERVE/~/#{a}"), "", 1, alias)
	s.command("!RESERVE/~/HASH{}")
	c.Publish("", "", 1, alias)
	s.expectReason("~/x", "a", "allowed")

	a, b := s.subscriber("!AP/~/x{a/1}"), s.subscriber("!AP/~/x{a/2}")
	c.Publish(s.at("!AIP/~/x{a/1}"), "first", 1, alias)
	c.Publish("", "second", 1, alias)
	a.ExpectOnly("first", "second")
	b.ExpectNothing()
}

var malformedCommands = []string{
	"!RESERVE/~/HASH", "!RESERVE/~/HASH{b", "!RESERVE/~/HASH{b}x", "!RESERVE/~/HASH{b}{c}", "!RESERVE/~/HASH{b|c|d}",
	"!RESERVE/~/HASH{b//c}", "!RESERVE/~/HASH/x{b}", "!RESERVE/~/x#{b}", "!RESERVE/{b}", "!RESERVE",
	"!PBAC/WITHDRAW/~/HASH", "!PBAC/WITHDRAW/~/HASH{}", "!PBAC/PRESUB/~{a}", "!PBAC/PRESUB/c/~/HASH{a,b}",
	"!PBAC/PRESUB/c/~/HASH{*}",
	"!PBAC/NONSENSE/~", "!AIP/~/x", "!AIP/~/HASH{a}", "!AP/~/x{a}",
}

func TestMalformedCommandChangesNothingAndItsSenderLearnsWhy(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		s.command("!RESERVE/~/HASH{a}")
		sub, told, silent := s.subscriber("!AP/~/HASH{a}"), s.subscriber("!REPLY"), s.client()
		for _, command := range malformedCommands {
			if r := s.ask(told, command); r.OK || r.Error == "" || r.Command != s.at(command) {
				t.Errorf("%s got %+v", command, r)
			}
			for _, qos := range []byte{1, 2} {
				ack := silent.TryPublish(mq.Packet{Topic: s.at(command), QoS: qos})
				switch {
				case s.version != mq.V5:
					equal(t, "the answer to "+command, ack.Type, mq.Disconnect)
					silent = s.client()
				case ack.Type == mq.Disconnect || ack.Code != mq.TopicNameInvalid ||
					ack.Props.Text(mq.ReasonString) == "":
					t.Fatalf("%s got %v", command, ack)
				}
			}
		}
		sub.ExpectNothing()
		s.expectReason("~/x", "a", "allowed")
		s.expectReason("~/x", "b", "not_allowed")
		s.AwaitLog(s.at("!RESERVE/~/HASH{b|c|d}"), "twice")
	})
}

func TestFailedCommandAtQoS0DisconnectsUnlessItsSenderCanBeTold(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		bad := mq.Packet{Topic: s.at("!RESERVE/~")}
		last := s.client().TryPublish(bad)
		equal(t, "the answer", last.Type, mq.Disconnect)
		if s.version == mq.V5 {
			equal(t, "the code", last.Code, mq.TopicNameInvalid)
			equal(t, "there is a reason", last.Props.Has(mq.ReasonString), true)
		}
		told := s.subscriber("!REPLY")
		told.PublishPacket(bad)
		equal(t, "ok", parseReply(t, told.Await(mq.Publish)).OK, false)
	})
}

func TestMalformedSubscriptionIsRefused(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		c := s.client()
		for _, filter := range []string{"!AP/~", "!AP/~{}", "!AP/~{*}", "!AP/~{a,b}", "!AP/~{a|b}", "!AP/~/HASH/x{a}",
			"!AP/{a}", "!AP/~{a"} {
			if code := c.TrySubscribe(mq.Filter{Filter: s.at(filter)}); code < mq.Failure {
				t.Errorf("%s was granted", filter)
			}
		}
		s.publish("~", "x")
		c.ExpectNothing()
	})
}

func TestReplyGoesToTheSenderAlone(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		c, other := s.subscriber("!REPLY"), s.subscriber("!REPLY")
		first, second := s.ask(c, "!RESERVE/~/HASH{a,b}"), s.ask(c, "!RESERVE/~/x{a}")
		if !first.OK || first.Command != s.at("!RESERVE/~/HASH{a,b}") || first.Revision == 0 ||
			second.Revision <= first.Revision {
			t.Errorf("the replies are %+v and %+v", first, second)
		}
		contains(t, "the warning of a broader reservation", strings.Join(second.Warnings, "\n"), s.at("~/#"))
		other.ExpectNothing()
		c.Unsubscribe("!REPLY")
		c.Command(s.at("!RESERVE/~/x{}"))
		c.ExpectNothing()
	})
}

func TestResponseTopicGetsTheResult(t *testing.T) {
	s := inMQTT5(t)
	c, other := s.subscriber("~/answers"), s.subscriber("~/answers")
	for command, ok := range map[string]bool{"!RESERVE/~/x{a}": true, "!RESERVE/~/x": false, "!PBAC/CRES/~/x": true} {
		c.TryPublish(mq.Packet{Topic: s.at(command), QoS: 1, Props: mq.Props{
			mq.Text(mq.ResponseTopic, s.at("~/answers")), mq.Text(mq.CorrelationData, command),
		}})
		got := c.Await(mq.Publish)
		equal(t, "the topic", got.Topic, s.at("~/answers"))
		equal(t, "the correlation data", got.Props.Text(mq.CorrelationData), command)
		equal(t, "ok for "+command, parseReply(t, got).OK, ok)
		equal(t, "others on the topic get it, unless it is a query", len(other.Drain()) == 1,
			!strings.Contains(command, "CRES"))
	}
	c.ExpectNothing()
}

func TestCombinedAndAffectedPurposes(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		s.command("!RESERVE/~/HASH{a|a/x}", "!RESERVE/~/x{b|c}")
		c, other := s.client(), s.subscriber("!REPLY")
		combined := s.ask(c, "!PBAC/CRES/~/x")
		equalList(t, "CRES allows", combined.Allow, "a", "b")
		equalList(t, "CRES prohibits", combined.Prohibit, "a/x", "c")
		affected := s.ask(c, "!PBAC/ARES/~/PLUS")
		equal(t, "the filter", affected.Filter, s.at("~/+"))
		equalList(t, "ARES allows", affected.Allow, "a")
		equalList(t, "ARES prohibits", affected.Prohibit, "a/x", "c")
		other.ExpectNothing()
	})
}

func TestSettingsAndHivePBACsCommandsAreNotForAnyone(t *testing.T) {
	s := inMQTT5(t)
	s.command("!RESERVE/~{a}")
	for _, command := range []string{"SET/strict", "SET/allow_without_reservation", "CLEAR", "RESET",
		"PERSIST", "RELOAD"} {
		ack := s.client().TryPublish(mq.Packet{Topic: "!PBAC/" + command, Payload: "true", QoS: 1})
		equal(t, "the code for "+command, ack.Code, mq.NotAuthorized)
	}
	s.expectReason("~", "a", "allowed")
	equal(t, "an unreserved topic is allowed", s.Explain(s.at("~/x"), "a").Allowed, true)
}

func TestCommandIsLoggedWithItsAuthor(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	s.join(mq.Options{ID: "~author"}).Command(s.at("!RESERVE/~/HASH{a}"))
	changes := s.Must(http.MethodGet, "/v1/changes", nil).Body
	contains(t, "the change log", changes, s.at("~author"))
	contains(t, "the change log", changes, s.at("~/#"))
}

func TestKeywordsEscapesAndDelimitersAreConfigurable(t *testing.T) {
	flags := strings.Fields(
		`--keyword-reserve @book --keyword-ap @for --keyword-aip @only --keyword-pbac @do --keyword-reply @told
		--escape-hash ALL --escape-plus ONE --delimiter-open ( --delimiter-close ) --delimiter-list ; --delimiter-prohibit ^`)
	inEachVersion(t, func(t *testing.T, s *stage) {
		told, legacy, ordinary := s.subscriber("@told"), s.join(mq.Options{ID: "~"}), s.subscriber("!RESERVE/~/#")
		a, ax, b := s.subscriber("@for/~/ONE(a)"), s.subscriber("@for/~/ALL(a/x)"), s.subscriber("@for/~/ALL(b)")
		legacy.Subscribe(s.at("~/#"), 1)
		equal(t, "ok", s.ask(told, "@book/~/ALL(a;b^a/x)").OK, true)
		s.command("@do/PRESUB/~/~/ALL(b)")
		s.publish("!RESERVE/~/HASH{}", "an ordinary topic now")
		s.publish("~/x", "both")
		s.publish("@only/~/x(b)", "narrowed")
		s.command("@do/WITHDRAW/~/ALL(b)")
		s.publish("~/x", "withdrawn")
		a.ExpectOnly("both", "withdrawn")
		ax.ExpectNothing()
		b.ExpectOnly("both", "narrowed")
		legacy.ExpectOnly("both", "narrowed")
		ordinary.ExpectOnly("an ordinary topic now")
	}, flags...)
}
