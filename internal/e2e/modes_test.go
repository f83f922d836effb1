package e2e

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

// inEachMode runs test in parallel in each mode, in MQTT 5, on shared servers.
func inEachMode(t *testing.T, test func(t *testing.T, s *stage, mode string)) {
	t.Parallel()
	each(t, modes, func(t *testing.T, mode string) { test(t, sharedStage(t, mq.V5, "--mode", mode), mode) })
}

// inEachModeAlone is inEachMode on servers that the test may change or stop.
func inEachModeAlone(t *testing.T, test func(t *testing.T, s *stage), flags ...string) {
	t.Parallel()
	each(t, modes, func(t *testing.T, mode string) {
		test(t, ownStage(t, append([]string{"--mode", mode}, flags...)...))
	})
}

func TestModeDecidesWhichSubscriptionsAreRefused(t *testing.T) {
	refusedIn := map[string]string{
		"!AP/~/a/b/d{p}":      "",
		"~/open/#":            "",
		"!AP/~/a/b/HASH{p}":   "subscribe", // by ~/a/+/c alone
		"!AP/~/PLUS/b/c{p}":   "subscribe",
		"~/#":                 "subscribe",
		"!AP/~/a/b/c{p}":      "subscribe,hybrid",
		"!AP/~/a/HASH{q}":     "subscribe,hybrid",
		"~/a/+":               "subscribe,hybrid",
		"$share/g/~/a/#":      "subscribe,hybrid",
		"!AP/~/split/HASH{p}": "subscribe,hybrid", // by two reservations together
	}
	inEachMode(t, func(_ *testing.T, s *stage, mode string) {
		s.command("!RESERVE/~/a/HASH{p}", "!RESERVE/~/a/PLUS/c{|p}", "!RESERVE/~/split{q}",
			"!RESERVE/~/split/PLUS/HASH{q}")
		for _, s.version = range versions {
			c := s.client()
			for filter, refusing := range refusedIn {
				if strings.Contains(refusing, mode) {
					s.expectRefused(c, filter)
				} else {
					c.Subscribe(s.at(filter), 1)
				}
			}
		}
	})
}

func TestRefusalStoresNothingAndKeepsTheEarlierSubscription(t *testing.T) {
	t.Parallel()
	each(t, []string{"subscribe", "hybrid"}, func(t *testing.T, mode string) {
		s := ownStage(t, "--mode", mode)
		s.command("!RESERVE/~/HASH{a}")
		c := s.session("~")
		c.Subscribe(s.at("!AP/~/kept{a}"), 2, mq.Int(mq.SubscriptionID, 7))
		s.expectRefused(c, "!AP/~/kept{b}")
		s.expectRefused(c, "!AP/~/refused{b}")
		s.command("!RESERVE/~/HASH{a,b}")
		for range 2 {
			s.publish("~/refused", "refused")
			s.client().Publish(s.at("~/kept"), "kept", 2)
			got := c.ExpectOnly("kept")[0]
			equal(t, "the QoS", got.QoS, 2)
			equalList(t, "the identifiers", subscriptionIDs(got), 7)
			equalList(t, "telos-purpose", got.Props.User("telos-purpose"), "a")
			c.Disconnect()
			s.Restart()
			c = s.session("~")
		}
	})
}

func TestSubscribeModePausesWholeAndTheOthersDecideEachMessage(t *testing.T) {
	inEachMode(t, func(t *testing.T, s *stage, mode string) {
		for _, v := range versions {
			s := newStage(t, s.Server, v)
			s.command("!RESERVE/~/HASH{a}")
			c, pub := s.client(), s.client()
			c.SubscribeWith(mq.Filter{Filter: s.at("!AP/~/HASH{a}"), QoS: 2, NoLocal: v == mq.V5},
				mq.Int(mq.SubscriptionID, 3))

			s.command("!RESERVE/~/private{|a}")
			pub.Publish(s.at("~/private"), "denied", 2)
			pub.Publish(s.at("~/public"), "allowed", 2)
			if mode == "subscribe" {
				c.ExpectNothing()
			} else {
				c.ExpectOnly("allowed")
			}

			s.command("!RESERVE/~/private{}")
			pub.Publish(s.at("~/private"), "resumed", 2)
			got := c.ExpectOnly("resumed")[0]
			equal(t, "the QoS", got.QoS, 2)
			if v == mq.V5 {
				equalList(t, "the identifiers", subscriptionIDs(got), 3)
				c.Publish(s.at("~/public"), "its own", 1)
				c.ExpectNothing()
			}
		}
	})
}

func TestUnsubscribingWhilePausedIsFinal(t *testing.T) {
	s := inMQTT5(t, "--mode", "subscribe")
	c := s.subscriber("!AP/~/HASH{a}")
	s.command("!RESERVE/~/x{b}")
	equalList(t, "the code", c.Unsubscribe(s.at("~/#")).Codes, 0)
	s.command("!RESERVE/~/x{}")
	s.publish("~/x", "x")
	c.ExpectNothing()
}

func TestChangingTheModeActsOnLiveSubscriptions(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	s.command("!RESERVE/~/private{b}")
	c := s.subscriber("!AP/~/HASH{a}")
	for _, mode := range []string{"subscribe", "publish", "subscribe", "hybrid"} {
		s.Must(http.MethodPut, "/v1/settings", harness.Object{"mode": mode})
		s.publish("~/public", mode)
		s.publish("~/private", "denied")
	}
	c.ExpectOnly("publish", "hybrid")
}

func TestStrictDeniesUnreservedTopics(t *testing.T) {
	t.Parallel()
	each(t, modes, func(t *testing.T, mode string) {
		server := harness.Start(t, "--strict", "--mode", mode)
		server.Reserve(mq.MarkerRoot+"#", "marker", "")
		for _, v := range versions {
			s := newStage(t, server, v)
			s.marker = "marker"
			s.command("!RESERVE/~/reserved{a}")
			for filter, refusing := range map[string]string{
				"~/open": "subscribe,hybrid", "!AP/~/open{a}": "subscribe,hybrid", "!AP/~/PLUS{a}": "subscribe",
				"!AP/~/reserved{a}": "",
			} {
				c, want := s.client(), []string{}
				if strings.Contains(refusing, mode) {
					s.expectRefused(c, filter)
				} else {
					c.Subscribe(s.at(filter), 1)
					if !strings.Contains(filter, "open") {
						want = []string{"reserved"}
					}
				}
				s.publish("~/open", "open")
				s.publish("!AIP/~/open{a}", "narrowing is not reserving")
				s.publish("~/reserved", "reserved")
				c.ExpectOnly(want...)
			}
			equal(t, "a command is answered", s.ask(s.subscriber("!REPLY"), "!RESERVE/~/x{a}").OK, true)
		}
	})
}

func TestUndeclaredPurposeWarnsOrIsRefused(t *testing.T) {
	t.Parallel()
	each(t, []string{"--declared-only=false", "--declared-only=true"}, func(t *testing.T, flag string) {
		s, only := ownStage(t, flag), strings.HasSuffix(flag, "true")
		s.PutPolicy(`purposes["marketing/email"] := {}`)
		c := s.subscriber("!REPLY")
		declared, misspelt := s.ask(c, "!RESERVE/~/a{marketing}"), s.ask(c, "!RESERVE/~/b{marketng}")
		equal(t, "ok for a declared prefix", declared.OK && len(declared.Warnings) == 0, true)
		equal(t, "ok for a misspelt purpose", misspelt.OK, !only)
		contains(t, "the answer", strings.Join(slices.Concat(misspelt.Warnings, []string{misspelt.Error}), " "),
			`"marketing"`)
		refused := c.TrySubscribe(mq.Filter{Filter: s.at("!AP/~/c{marketng}")}) >= mq.Failure
		equal(t, "a misspelt claim is refused", refused, only)
	})
}
