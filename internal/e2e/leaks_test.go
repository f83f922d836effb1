package e2e

import (
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

// revocations are the ways to take the purpose a from the reservation ~/# for {a,b}.
var revocations = map[string]func(*stage){
	"withdrawal over REST": func(s *stage) { s.Withdraw(s.at("~/#"), "a") },
	"withdrawal over MQTT": func(s *stage) { s.command("!PBAC/WITHDRAW/~/HASH{a}") },
	"reservation replaced": func(s *stage) { s.Reserve(s.at("~/#"), "b", "") },
	"narrower prohibition": func(s *stage) { s.command("!RESERVE/~/PLUS{|a}") },
	"staged import": func(s *stage) {
		file := s.at("filter,allow\n~/#,b\n")
		for _, name := range numbered(300) {
			file += s.at("~/others/" + name + ",b\n")
		}
		s.Must(http.MethodPost, "/v1/reservations/import", file)
	},
	"reservation backdated": func(s *stage) {
		s.reserveUntil("~/#", time.Now().Add(-time.Second), "a")
		s.command("!RESERVE/~/PLUS{b}")
	},
}

// afterEachRevocation runs test in each mode with each way to revoke.
func afterEachRevocation(t *testing.T, test func(t *testing.T, s *stage, revoke func())) {
	inEachMode(t, func(t *testing.T, s *stage, _ string) {
		for name, revoke := range revocations {
			run(t, name, func(t *testing.T) {
				s := newStage(t, s.Server, mq.V5)
				s.command("!RESERVE/~/HASH{a,b}")
				test(t, s, func() { revoke(s) })
			})
		}
	})
}

func (s *stage) reserveUntil(filter string, until time.Time, allow ...string) {
	s.t.Helper()
	s.Must(http.MethodPut, "/v1/reservations", harness.Object{
		"filter": s.at(filter), "allow": allow, "expires_at": until,
	})
}

func TestLiveSubscriberStopsAtRevocation(t *testing.T) {
	afterEachRevocation(t, func(_ *testing.T, s *stage, revoke func()) {
		a, b, pub := s.subscriber("!AP/~/x{a}"), s.subscriber("!AP/~/x{b}"), s.client()
		pub.Publish(s.at("~/x"), "before", 1)
		a.Expect("before")
		revoke()
		for _, qos := range levels {
			pub.Publish(s.at("~/x"), "after", qos)
		}
		a.ExpectNothing()
		b.ExpectOnly("before", "after", "after", "after")
	})
}

func TestPersistentSessionBringsBackNeitherItsQueueNorItsRight(t *testing.T) {
	afterEachRevocation(t, func(_ *testing.T, s *stage, revoke func()) {
		s.offline("~a", "!AP/~/x{a}", 1)
		s.offline("~b", "!AP/~/x{b}", 1)
		s.publish("~/x", "queued before")
		revoke()
		s.publish("~/x", "queued after")
		a, b := s.session("~a"), s.session("~b")
		s.publish("~/x", "live")
		a.ExpectNothing()
		b.ExpectOnly("queued before", "queued after", "live")
	})
}

func TestRetainedMessageIsWithheldAfterRevocation(t *testing.T) {
	afterEachRevocation(t, func(_ *testing.T, s *stage, revoke func()) {
		s.client().Retain(s.at("~/x"), "retained")
		earlier := s.subscriber("!AP/~/x{a}")
		earlier.Expect("retained")
		revoke()
		for _, c := range []*mq.Client{earlier, s.client()} {
			for _, filter := range []string{"!AP/~/x{a}", "!AP/PLUS/x{a}", "~/#"} {
				c.TrySubscribe(mq.Filter{Filter: s.at(filter), QoS: 1})
			}
			s.expectNothingUnderRoot(c)
		}
		s.subscriber("!AP/~/x{b}").ExpectOnly("retained")
	})
}

// expectNothingUnderRoot is for a client whose filter takes in other tests' topics.
func (s *stage) expectNothingUnderRoot(c *mq.Client) {
	s.t.Helper()
	for _, p := range c.Drain() {
		if strings.HasPrefix(p.Topic, s.root) {
			s.t.Errorf("got %v", p)
		}
	}
}

func TestUnacknowledgedMessageIsNotSentAgainAfterRevocation(t *testing.T) {
	afterEachRevocation(t, func(_ *testing.T, s *stage, revoke func()) {
		pub := s.client()
		options := func(purpose string) mq.Options {
			return mq.Options{ID: "~" + purpose, Persistent: true, ManualAck: true}
		}
		a, b := s.join(options("a")), s.join(options("b"))
		a.Subscribe(s.at("!AP/~/x{a}"), 2)
		b.Subscribe(s.at("!AP/~/x{b}"), 2)
		pub.Publish(s.at("~/x"), "one", 1)
		pub.Publish(s.at("~/x"), "two", 2)
		a.Expect("one", "two")
		b.Expect("one", "two")
		revoke()
		s.join(options("a")).ExpectNothing()
		s.join(options("b")).ExpectOnly("one", "two")
	})
}

func TestBacklogBehindReceiveMaximumIsDecidedAgain(t *testing.T) {
	afterEachRevocation(t, func(_ *testing.T, s *stage, revoke func()) {
		c := s.join(mq.Options{ManualAck: true, Props: mq.Props{mq.Int(mq.ReceiveMaximum, 1)}})
		c.Subscribe(s.at("!AP/~/x{a}"), 1)
		s.publish("~/x", numbered(5)...)
		first := c.Expect("0")[0]
		revoke()
		c.Ack(first)
		c.ExpectNothing()
	})
}

// What was written before the withdrawal is in the sockets' buffers and cannot
// be called back. The rest, by far the most, must not follow it.
func TestSlowSubscribersBacklogIsDecidedAgain(t *testing.T) {
	const count, size = 256, 64 << 10
	inEachModeAlone(t, func(t *testing.T, s *stage) {
		s.command("!RESERVE/~/HASH{a,b}")
		a, b, pub := s.subscriber("!AP/~/x{a}"), s.subscriber("!AP/~/x{b}"), s.client()
		for range count {
			pub.Publish(s.at("~/x"), strings.Repeat("x", size), 0)
		}
		s.Withdraw(s.at("~/#"), "a")
		if got := len(a.Drain()); got > count/2 {
			t.Errorf("%d of %d messages came after the withdrawal, more than sockets hold", got, count)
		}
		equal(t, "the count for the other purpose", len(b.Drain()), count)
	}, "--max-queue-bytes", "67108864")
}

func TestWillIsDecidedWhenItIsPublished(t *testing.T) {
	afterEachRevocation(t, func(_ *testing.T, s *stage, revoke func()) {
		a, b := s.subscriber("!AP/~/x{a}"), s.subscriber("!AP/~/x{b}")
		dying := s.join(mq.Options{Will: s.will("~/x", "will")})
		s.join(mq.Options{ID: "~", Persistent: true, Will: s.will("~/x", "delayed", mq.Int(mq.WillDelay, 3600))}).Drop()
		s.awaitOffline("~")
		revoke()
		dying.Drop()
		b.Expect("will")
		s.join(mq.Options{ID: "~"})
		b.Expect("delayed")
		a.ExpectNothing()
	})
}

func TestSharedGroupPicksAmongItsAllowedMembers(t *testing.T) {
	afterEachRevocation(t, func(_ *testing.T, s *stage, revoke func()) {
		revoked, allowed, refused := s.subscriber("$share/g/!AP/~/x{a}"), s.subscriber("$share/g/!AP/~/x{b}"),
			s.client()
		refused.TrySubscribe(mq.Filter{Filter: s.at("$share/g/!AP/~/x{c}"), QoS: 1})
		revoke()
		s.publish("~/x", numbered(12)...)
		allowed.ExpectOnly(numbered(12)...)
		revoked.ExpectNothing()
		refused.ExpectNothing()
	})
}

func TestNewGrantNeedsNoReconnect(t *testing.T) {
	inEachMode(t, func(_ *testing.T, s *stage, _ string) {
		c := s.subscriber("!AP/~/x{a}")
		s.command("!RESERVE/~/HASH{b}")
		s.publish("~/x", "denied")
		s.command("!RESERVE/~/x{a}")
		s.publish("~/x", "granted")
		c.ExpectOnly("granted")
	})
}

func TestWiderConsentDoesNotReleaseOlderMessages(t *testing.T) {
	inEachModeAlone(t, func(_ *testing.T, s *stage) {
		s.offline("~", "!AP/~/HASH{marketing}", 1)
		pub := s.client()
		pub.Retain(s.at("~/early"), "unreserved")
		s.command("!RESERVE/~/HASH{billing}")
		pub.Retain(s.at("~/location"), "the last driver")
		s.command("!RESERVE/~/HASH{billing,marketing}")
		s.subscriber("!AP/~/HASH{marketing}").ExpectOnly("unreserved")
		s.Crash()
		s.session("~").ExpectOnly("unreserved")
		s.command("!RESERVE/~/HASH{}")
		s.subscriber("~/#").ExpectOnly("unreserved")
		s.subscriber("!AP/~/location{billing}").ExpectOnly("the last driver")
	})
}

func TestReservingShutsInOlderMessages(t *testing.T) {
	inEachMode(t, func(_ *testing.T, s *stage, _ string) {
		s.offline("~", "~/x", 1)
		s.client().Retain(s.at("~/x"), "x")
		s.command("!RESERVE/~/x{a}")
		c := s.session("~")
		c.TrySubscribe(mq.Filter{Filter: s.at("~/#"), QoS: 1})
		c.ExpectNothing()
		s.subscriber("!AP/~/x{a}").ExpectOnly("x")
	})
}

func TestRemovedPresubscriptionTakesTheQueueWithIt(t *testing.T) {
	inEachMode(t, func(_ *testing.T, s *stage, _ string) {
		s.command("!RESERVE/~/x{a}", "!PBAC/PRESUB/~gone/~/x{a}", "!PBAC/PRESUB/~kept/~/x{a}")
		s.offline("~gone", "~/x", 1)
		s.offline("~kept", "~/x", 1)
		s.publish("~/x", "queued")
		s.command("!PBAC/PRESUB/~gone/~/x{}")
		s.session("~gone").ExpectNothing()
		s.session("~kept").ExpectOnly("queued")
	})
}

func TestQueuedMessageSurvivesOnItsOtherPurpose(t *testing.T) {
	inEachMode(t, func(t *testing.T, s *stage, _ string) {
		s.command("!RESERVE/~/HASH{a,b}")
		c := s.session("~")
		c.Subscribe(s.at("!AP/~/HASH{a}"), 2, mq.Int(mq.SubscriptionID, 1))
		c.Subscribe(s.at("!AP/~/x{b}"), 1, mq.Int(mq.SubscriptionID, 2))
		c.Disconnect()
		s.client().Publish(s.at("~/x"), "x", 2)
		s.Withdraw(s.at("~/#"), "a")
		got := s.session("~").ExpectOnly("x")[0]
		equal(t, "the QoS", got.QoS, 1)
		equalList(t, "the identifiers", subscriptionIDs(got), 2)
		equalList(t, "telos-purpose", got.Props.User("telos-purpose"), "b")
	})
}

func TestExpiryStopsDeliveryAndOpensNothing(t *testing.T) {
	inEachMode(t, func(_ *testing.T, s *stage, _ string) {
		live, plain := s.subscriber("!AP/~/x{a}"), s.subscriber("~/x")
		s.offline("~", "!AP/~/x{a}", 1)
		// The first message must beat the expiry; on a busy machine that takes a longer one.
		var until time.Time
		for span := time.Second; ; span *= 2 {
			until = time.Now().Add(span)
			s.reserveUntil("~/#", until, "a")
			s.client().Retain(s.at("~/x"), "in time")
			if got := live.Drain(); time.Now().Before(until) {
				equalList(s.t, "before the expiry", mq.Payloads(got), "in time")
				break
			}
		}
		letPass(time.Until(until))
		s.publish("~/x", "too late")
		live.TrySubscribe(mq.Filter{Filter: s.at("!AP/~/x{a}"), QoS: 1})
		for _, c := range []*mq.Client{live, plain, s.session("~")} {
			c.ExpectNothing()
		}
		s.reserveUntil("~/#", time.Now().Add(time.Hour), "a")
		s.publish("~/x", "renewed")
		live.ExpectOnly("renewed")
	})
}

func TestPurposeMovedInTheTreeIsDecidedAgain(t *testing.T) {
	inEachModeAlone(t, func(_ *testing.T, s *stage) {
		put := func(parent string) {
			s.PutPolicy(`purposes["finance"] := {}
purposes["marketing"] := {}
purposes["scoring"] := {"also_under": ["` + parent + `"]}`)
		}
		put("finance")
		s.command("!RESERVE/~/finance{finance}", "!RESERVE/~/marketing{marketing}")
		live := s.subscriber("!AP/~/finance{scoring}")
		s.offline("~", "!AP/~/finance{scoring}", 1)
		pub := s.client()
		pub.Retain(s.at("~/finance"), "before")
		pub.Retain(s.at("~/marketing"), "published while scoring was not marketing")
		live.Expect("before")

		put("marketing")
		pub.Publish(s.at("~/finance"), "after", 1)
		live.ExpectNothing()
		live.TrySubscribe(mq.Filter{Filter: s.at("!AP/~/finance{scoring}"), QoS: 1})
		live.ExpectNothing()
		s.session("~").ExpectNothing()
		s.subscriber("!AP/~/marketing{scoring}").ExpectNothing()
		s.Restart()
		moved := s.subscriber("!AP/~/marketing{scoring}")
		s.publish("~/marketing", "now it is")
		moved.ExpectOnly("now it is")
	})
}

func TestRestartRevivesNothingRevoked(t *testing.T) {
	inEachModeAlone(t, func(_ *testing.T, s *stage) {
		s.command("!RESERVE/~/HASH{a,b}")
		s.offline("~a", "!AP/~/x{a}", 1)
		s.offline("~b", "!AP/~/x{b}", 1)
		unacked := s.join(mq.Options{ID: "~unacked", Persistent: true, ManualAck: true})
		unacked.Subscribe(s.at("!AP/~/x{a}"), 1)
		s.client().Retain(s.at("~/x"), "before")
		unacked.Expect("before")
		s.Withdraw(s.at("~/#"), "a")
		s.Crash()
		s.publish("~/x", "after")
		for _, id := range []string{"~a", "~unacked", "~new"} {
			c := s.session(id)
			c.TrySubscribe(mq.Filter{Filter: s.at("!AP/~/HASH{a}"), QoS: 1})
			c.ExpectNothing()
		}
		s.session("~b").ExpectOnly("before", "after")
	})
}

// The publisher never pauses, so the change always meets messages on their way.
func TestNothingPublishedAfterTheAckArrivesUnderLoad(t *testing.T) {
	inEachMode(t, func(t *testing.T, s *stage, _ string) {
		s.command("!RESERVE/~/HASH{a}")
		for range 10 {
			topic := s.at("~/" + mq.Unique("t"))
			sub := s.subscriber("!AP/" + topic + "{a}")
			load := s.startLoad(topic, 1)
			sub.Await(mq.Publish)
			s.Withdraw(topic, "a")
			firstForbidden := load.sent.Load()
			load.awaitAcked(firstForbidden + 50)
			load.stop()
			if late := slices.IndexFunc(sub.Drain(),
				func(p mq.Packet) bool { return serialOf(t, p) >= firstForbidden }); late >= 0 {
				t.Fatalf("message %d was published after the withdrawal's ack, and was delivered", late)
			}
		}
	})
}

// The client still holds the id, and would take a new message under it for a duplicate.
func TestIDOfARevokedQoS2MessageIsNotGivenToTheNext(t *testing.T) {
	acrossEachRestart(t, func(t *testing.T, s *stage, restart func()) {
		o := mq.Options{ID: "~", Persistent: true, ManualAck: true}
		c := s.join(o)
		c.Subscribe(s.at("!AP/~/HASH{a}"), 2)
		s.client().Publish(s.at("~/revoked"), "revoked", 2)
		held := c.Expect("revoked")[0].ID
		s.Withdraw(s.at("~/revoked"), "a")
		s.join(o).ExpectNothing()
		restart()
		c = s.join(o)
		for _, payload := range numbered(4) {
			s.client().Publish(s.at("~/x"), payload, 2)
			equal(t, "the held id came again", c.Expect(payload)[0].ID == held, false)
		}
	})
}
