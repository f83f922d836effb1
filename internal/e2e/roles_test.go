package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

func TestRolesBoundEachThingAClientDoes(t *testing.T) {
	t.Parallel()
	s := fleet(ownStage(t))
	s.grant("installer", "installer")
	s.grant("root", "admin")
	for _, tc := range []struct {
		name, topic string
		allowed     bool
	}{
		{"car1", "cars/car1/x", true},
		{"car1", "cars/car2/x", false},
		{"car1", "!AIP/cars/car1/x{billing}", true},
		{"car1", "!AIP/cars/car2/x{billing}", false},
		{"car1", "!RESERVE/cars/car1/HASH{billing,marketing/mail}", true},
		{"car1", "!RESERVE/cars/PLUS/x{billing}", false},
		{"car1", "!RESERVE/cars/HASH{billing}", false},
		{"car1", "!PBAC/WITHDRAW/cars/car1/x{marketing}", true},
		{"car1", "!PBAC/WITHDRAW/cars/car2/x{marketing}", false},
		{"car1", "!PBAC/PRESUB/c/cars/car1/x{billing}", false},
		{"car1", "!PBAC/CRES/cars/car2/x", false},
		{"car1", "!PBAC/SET/declared_only", false},
		{"books", "cars/car1/x", false},
		{"books", "!RESERVE/cars/car1/HASH{}", false},
		{"installer", "!PBAC/PRESUB/c/cars/HASH{billing}", true},
		{"installer", "!PBAC/PRESUB/c/cars/HASH{marketing}", false},
		{"installer", "!PBAC/PRESUB/c/HASH{billing}", false},
		{"root", "!PBAC/SET/declared_only", true},
	} {
		ack := s.join(login(tc.name)).TryPublish(mq.Packet{Topic: tc.topic, Payload: "false", QoS: 1})
		if ack.Failed() == tc.allowed || ack.Failed() && ack.Code != mq.NotAuthorized {
			t.Errorf("%s on %s got %v", tc.name, tc.topic, ack)
		}
	}
	books := s.join(login("books"))
	books.Subscribe("!AP/cars/PLUS/x{billing/monthly}", 1)
	for _, filter := range []string{"#", "+/car1/x", "!AP/cars/HASH{marketing}", "$share/g/#", "$SYS/#"} {
		s.expectRefused(books, filter)
	}
	equal(t, "the code for a purpose as a property", books.TrySubscribe(mq.Filter{Filter: "cars/#"},
		mq.User("purpose", "marketing")), mq.NotAuthorized)
}

func TestPublishWithoutTheRightGoesNowhere(t *testing.T) {
	t.Parallel()
	s := fleet(ownStage(t))
	books := s.join(login("books"))
	books.Subscribe("cars/#", 1)
	for _, s.version = range versions {
		for _, qos := range levels {
			ack := s.join(login("car1")).TryPublish(mq.Packet{
				Topic: "cars/car2/x", Payload: "forged", QoS: qos, Retain: true,
			})
			equal(t, "the publisher is told", ack.Failed(), qos > 0)
		}
		o := login("car1")
		o.Will = s.will("cars/car2/x", "forged")
		s.expectTurnedAway("a will on another's topic", o)
	}
	books.Subscribe("cars/#", 1)
	books.ExpectNothing()
}

func TestPlaceholdersNeverWidenAGrant(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	s.PutPolicy(fleetPolicy)
	s.grant("device", "sensor")
	as := func(id string) *mq.Client { return s.join(mq.Options{ID: id, Username: "device", Password: password}) }
	as("s1").Retain("sensors/s1/deep/x", "x")
	own := as("s1")
	own.Subscribe("sensors/s1/#", 1)
	own.ExpectOnly("x")
	for _, id := range []string{"+", "#", "s1/deep", "s1/+", "{username}"} {
		c := as(id)
		for _, filter := range []string{"sensors/#", "sensors/+/#", "sensors/s1/deep/x", "sensors/device/x"} {
			s.expectRefused(c, filter)
		}
		equal(t, "the code for "+id, c.TryPublish(mq.Packet{Topic: "sensors/s1/deep/x", QoS: 1}).Code, mq.NotAuthorized)
	}
}

func TestLosingARightActsOnLiveConnectionsAndQueues(t *testing.T) {
	losses := map[string]func(*stage){
		"role taken": func(s *stage) { s.PutPrincipal("books", "", "basic") },
		"purpose taken": func(s *stage) {
			s.PutPolicy(strings.Replace(fleetPolicy, `"purposes": ["billing"]`, `"purposes": []`, 1))
		},
		"filter narrowed": func(s *stage) {
			s.PutPolicy(strings.Replace(fleetPolicy, `"subscribe": ["cars/#"]`, `"subscribe": ["cars/2"]`, 1))
		},
	}
	inEachModeAlone(t, func(_ *testing.T, s *stage) {
		const filter = "!AP/cars/HASH{billing}"
		car := fleet(s).join(login("car1"))
		for name, lose := range losses {
			live, away, unacked := s.join(login("books")), s.join(loginTo("books", name)), loginTo("books",
				name+" unacked")
			unacked.ManualAck = true
			holder := s.join(unacked)
			for _, c := range []*mq.Client{live, away, holder} {
				c.Subscribe(filter, 1)
			}
			away.Disconnect()
			car.Retain("cars/car1/x", "before")
			live.Expect("before")
			holder.Expect("before")

			lose(s)
			car.Publish("cars/car1/x", "after", 1)
			s.expectRefused(live, filter)
			for _, c := range []*mq.Client{live, s.join(loginTo("books", name)), s.join(unacked)} {
				c.ExpectNothing()
			}

			s.PutPolicy(fleetPolicy)
			s.PutPrincipal("books", "", "basic", "billing")
			car.Retain("cars/car1/x", "")
			live.ExpectOnly("")
		}
	})
}

func TestRemovedPrincipalIsCutOff(t *testing.T) {
	inEachModeAlone(t, func(_ *testing.T, s *stage) {
		books := fleet(s).join(login("books"))
		books.Subscribe("!AP/cars/HASH{billing}", 1)
		s.Must(http.MethodDelete, "/v1/principals/books", nil)
		s.join(login("car1")).Publish("cars/car1/x", "x", 1)
		s.expectClosed(books, mq.NotAuthorized)
		s.expectTurnedAway("a removed principal", login("books"))
	})
}

func TestWillNeedsItsOwnersRightWhenItIsPublished(t *testing.T) {
	inEachModeAlone(t, func(t *testing.T, s *stage) {
		books := fleet(s).join(login("books"))
		books.Subscribe("cars/#", 1)
		die := func(id string, first func()) {
			o := loginTo("car1", id)
			o.Will = s.will("cars/car1/x", id)
			car := s.join(o)
			first()
			car.Drop()
			s.awaitOffline(id)
		}
		die("allowed", func() {})
		books.Expect("allowed")
		car := s.join(login("car1"))
		die("role taken", func() { s.PutPrincipal("car1", "", "basic") })
		equal(t, "the code for a live publisher", car.TryPublish(mq.Packet{Topic: "cars/car1/x", QoS: 1}).Code,
			mq.NotAuthorized)
		s.PutPrincipal("car1", "", "car")
		die("principal removed", func() { s.Must(http.MethodDelete, "/v1/principals/car1", nil) })
		books.ExpectNothing()
	})
}

func TestRefuseRuleReachesTheSenderAndNeverBlocksAWithdrawal(t *testing.T) {
	const message = "health data is never for marketing"
	t.Parallel()
	s := fleet(ownStage(t))
	for _, s.version = range versions {
		car := s.join(login("car1"))
		car.Subscribe("!REPLY", 1)
		contains(t, "the reply", s.ask(car, "!RESERVE/cars/car1/health{*}").Error, message)
	}
	car := s.join(login("car1"))
	ack := car.TryPublish(mq.Packet{Topic: "!RESERVE/cars/car1/health{Marketing/mail}", QoS: 1})
	equal(t, "the code", ack.Code, mq.NotAuthorized)
	contains(t, "the reason", ack.Props.Text(mq.ReasonString), message)
	response := s.Call(http.MethodPut, "/v1/reservations", harness.Object{
		"filter": "cars/car1/health", "allow": []string{"marketing"},
	})
	contains(t, "the problem", response.Body, message)
	s.expectReason("cars/car1/health", "marketing", "unreserved")

	car.Command("!RESERVE/cars/car1/health{*|marketing}")
	s.PutPolicy(fleetPolicy + `refuse contains "nothing may change" if input.reservation`)
	car.Command("!PBAC/WITHDRAW/cars/car1/health{billing}")
	s.expectReason("cars/car1/health", "billing", "prohibited")
}
