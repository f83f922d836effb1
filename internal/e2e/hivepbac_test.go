package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

// compatStage is an MQTT 3.1.1 stage, as HivePBAC's programs are, on a server of its own.
func compatStage(t *testing.T) *stage {
	t.Helper()
	t.Parallel()
	return newStage(t, harness.Start(t, "--hivepbac-compat"), mq.V311)
}

func TestCompatIsLenientAndSaysItIsUnsafe(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		contains(t, "the log", strings.ToLower(s.Log()), "unsafe")
		s.command("!RESERVE/~/HASH{a}", "!RESERVE/~/HASH{|}")
		s.expectReason("~/x", "a", "unreserved")
		c := s.client()
		for _, qos := range levels {
			c.Publish(s.at("!RESERVE/~/malformed"), "", qos)
		}
		s.AwaitLog(s.at("!RESERVE/~/malformed"))
	}, "--hivepbac-compat")
}

func TestCompatSwitchesChooseTheModeInAnyOrder(t *testing.T) {
	s := compatStage(t)
	c := s.client()
	switches := map[string]string{
		"subscribe": "filter_on_subscribe", "publish": "filter_on_publish", "hybrid": "filter_hybrid",
	}
	for _, order := range [][]int{{0, 1, 2}, {0, 2, 1}, {1, 0, 2}, {1, 2, 0}, {2, 0, 1}, {2, 1, 0}} {
		for _, want := range modes {
			for _, i := range order {
				c.Publish("!PBAC/SET/"+switches[modes[i]],
					map[bool]string{true: "true", false: "false"}[modes[i] == want], 1)
			}
			var settings struct{ Mode string }
			s.Must(http.MethodGet, "/v1/settings", nil).Decode(&settings)
			equal(t, "the mode", settings.Mode, want)
		}
	}
}

func TestCompatSettings(t *testing.T) {
	s := compatStage(t)
	c := s.subscriber("!REPLY")
	set := func(key, value string) {
		c.Publish("!PBAC/SET/"+key, value, 1)
		equal(t, "ok for "+key, parseReply(t, c.Await(mq.Publish)).OK, true)
	}
	s.command("!RESERVE/~/x{a}")
	for _, key := range []string{"use_tree_store", "cache_reservations", "cache_subscriptions", "hybrid_tag",
		"auto_persist"} {
		for _, value := range []string{"false", "true"} {
			set(key, value)
			s.expectReason("~/x", "a", "allowed")
			s.expectReason("~/x", "b", "not_allowed")
		}
	}
	set("allow_without_reservation", "false")
	equal(t, "an unreserved topic is allowed", s.Explain("open", "a").Allowed, false)
	s.command("!PBAC/CLEAR")
	equal(t, "an unreserved topic is allowed after CLEAR", s.Explain("open", "a").Allowed, false)
	set("allow_without_reservation", "true")
	equal(t, "an unreserved topic is allowed", s.Explain("open", "a").Allowed, true)
}

func TestCompatClearDropsEverythingButSettings(t *testing.T) {
	t.Parallel()
	each(t, []string{"CLEAR", "RESET"}, func(t *testing.T, command string) {
		s := newStage(t, harness.Start(t, "--hivepbac-compat"), mq.V311)
		s.command("!RESERVE/~/HASH{a}", "!PBAC/WITHDRAW/~/x{b}", "!PBAC/PRESUB/c/~/HASH{a}")
		live := s.subscriber("!AP/~/HASH{a}")
		s.offline("~", "!AP/~/HASH{a}", 1)
		s.command("!PBAC/" + command)
		for _, list := range []string{"reservations", "withdrawals", "presubscriptions"} {
			equal(t, "the count of "+list, len(s.List("/v1/"+list)), 0)
		}
		s.publish("~/x", "x")
		live.ExpectNothing()
		s.Restart()
		s.publish("~/x", "x")
		s.session("~").ExpectNothing()
	})
}

func TestCompatReloadMergesThePersistedReservationsBack(t *testing.T) {
	s := compatStage(t)
	s.command("!RESERVE/~/marked{a}", "!PBAC/PERSIST", "!RESERVE/~/unmarked{a}", "!PBAC/CLEAR")
	s.Crash()
	s.command("!RESERVE/~/new{a}", "!PBAC/RELOAD")
	s.expectReason("~/marked", "a", "allowed")
	s.expectReason("~/unmarked", "a", "unreserved")
	s.expectReason("~/new", "a", "allowed")
}
