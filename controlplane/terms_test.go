package controlplane_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/controlplane"
	"github.com/telos-mqtt/telos/policies"
)

const (
	lapsed = "2020-01-01T00:00:00Z"
	ahead  = "2099-01-01T00:00:00Z"
)

func (s *site) reserveUntil(filter, expiry string) {
	s.do("PUT /v1/reservations", fmt.Sprintf(`{"filter":%q,"allow":["marketing"],"expires_at":%q,"note":"form 12"}`,
		filter, expiry))
}

func TestADeviceCannotUndoAnExpiryOrANote(t *testing.T) {
	onBoth(t, func(t *testing.T, config controlplane.Config) {
		config.HivePBACCompat = true
		s := start(t, config)
		for _, home := range []struct{ name, expiry, reason, warning string }{
			{"old", lapsed, "not_allowed", "has expired"}, {"new", ahead, "allowed", "allows nothing after " + ahead},
		} {
			filter := policies.Filter(home.name + "/7/#")
			s.submit(anonymous, reserve(filter, "marketing"))
			s.submit(anonymous, policies.Change{Kind: policies.Mark})
			s.reserveUntil(string(filter), home.expiry)
			s = s.restart()

			revision := s.Snapshot().Revision()
			usual := s.submit(anonymous, reserve(filter, "marketing"))
			equal(t, "the revision after the usual command", usual.Revision, revision)
			equal(t, "a warning in "+fmt.Sprint(usual.Warnings), strings.Contains(fmt.Sprint(usual.Warnings),
				home.warning), true)

			s.submit(anonymous, reserve(filter, "marketing", "research"))
			s.submit(anonymous, policies.Change{Kind: policies.Reload})
			s.submit(anonymous, reserve(policies.Filter(home.name+"/7/kwh"), "marketing/analytics"))
			for _, c := range []policies.Change{
				{Kind: policies.Unreserve, Filter: filter}, {Kind: policies.Clear},
				reserve(policies.Filter(home.name+"/#"), "*"), reserve(policies.Filter(home.name+"/+/kwh"),
					"marketing"),
			} {
				_, err := s.Submit(t.Context(), anonymous, c)
				refused(t, err, policies.Forbidden, "REST")
			}

			s = s.restart()
			s.get("/v1/reservations?within="+home.name+"/HASH").
				is("items.*.expires_at", "["+home.expiry+" "+home.expiry+"]", "items.0.note", "form 12")
			equal(t, "the reason", s.reason(home.name+"/7/kwh", "marketing/analytics"), home.reason)
		}
	})
}

func TestAnExpiryLeavesADeviceAllThatItDoesNotConcern(t *testing.T) {
	s := start(t, controlplane.Config{})
	s.reserveUntil("home/7/#", lapsed)
	s.submit(anonymous, reserve("home/#", "operational"))
	s.submit(anonymous, reserve("home/7/kwh", "research"))
	s.submit(anonymous, reserve("home/8/#", "marketing"))
	s.get("/v1/reservations").is("items.*.expires_at", "[<nil> "+lapsed+" <nil> <nil>]")

	// The REST API can name an expiry, so it can also end one.
	s.do("PUT /v1/reservations", `{"filter":"home/7/#","allow":["marketing"]}`)
	s.submit(anonymous, reserve("home/7/#", "marketing"))
	equal(t, "the reason once it is renewed", s.reason("home/7/x", "marketing"), "allowed")
	s.submit(anonymous, policies.Change{Kind: policies.Unreserve, Filter: "home/7/#"})

	s.do("PUT /v1/reservations", `{"filter":"home/8/kwh","allow":["marketing"],"expires_at":"`+ahead+`"}`).
		says("warnings", `"home/8/#" has no expiry`)
}

func TestADeviceKeepsAPresubscriptionsPrincipal(t *testing.T) {
	s := start(t, controlplane.Config{})
	s.do("PUT /v1/presubscriptions", `{"client":"c","filter":"a","purpose":"research","principal":"lab"}`)
	s.submit(anonymous, policies.Change{Kind: policies.Presubscribe, Client: "c", Filter: "a", Purpose: "marketing"})
	s.get("/v1/presubscriptions").is("items.0.principal", "lab", "items.0.purpose", "marketing")
}

func TestAWithdrawalKeepsItsNote(t *testing.T) {
	onBoth(t, func(t *testing.T, config controlplane.Config) {
		config.HivePBACCompat = true
		s := start(t, config)
		s.do("POST /v1/withdrawals", `{"filter":"a/#","purposes":["marketing"],"note":"by phone"}`)
		s.do("POST /v1/withdrawals", `{"filter":"a/#","purposes":["research"],"note":"letter of 3 May"}`)
		s.submit(anonymous, policies.Change{
			Kind: policies.Withdraw, Filter: "a/#", Purposes: []policies.Purpose{"operational"},
		})
		s.do("DELETE /v1/withdrawals", `{"filter":"a/#","purposes":["research"]}`)
		_, err := s.Submit(t.Context(), anonymous, policies.Change{Kind: policies.Clear})
		refused(t, err, policies.Forbidden, "note")
		s.expect(400, "POST /v1/withdrawals",
			`{"filter":"a/#","purposes":["x"],"note":"`+strings.Repeat("n", policies.MaxNoteBytes+1)+`"}`).
			is("field", "note")

		s = s.restart()
		s.get("/v1/withdrawals?search=letter").is("items.0.note", "letter of 3 May")
		s.get("/v1/changes?kind=withdraw").is("items.*.note", "[by phone letter of 3 May <nil>]")
		s.get("/v1/reports/access?topic=a/HASH").is("consent.0.note", "by phone")
	})
}
