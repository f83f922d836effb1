package controlplane_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/controlplane"
	"github.com/telos-mqtt/telos/policies"
)

// slipsFor are ways to get home/wb-17/# slightly wrong.
var slipsFor = []string{
	"home/wb-17", "home/wb-17/", "home/wb-17/+", "home/wb-17/*", "/home/wb-17/#", "home//wb-17/#", "Home/wb-17/#",
	"HOME/WB-17",
	"hoem/wb-17/#", "home/wb17/#", "home/wb_17/#", " home/wb-17/#", "home/wb-17 /#", "home/wb-17\u00a0/#",
	"\ufeffhome/wb-17/#",
	"home/wb–17/#", "'home/wb-17'", `home\wb-17`,
}

// guessesFor could as well be somebody else's filters, so a reservation on one is not warned of.
var guessesFor = []string{"home/wb-71/#", "home/wb-177/#", "hom/wb-17/#", "wb-17/#"}

const meantHome = `did you mean "home/wb-17/#"?`

func homes(t *testing.T, config controlplane.Config) *site {
	s := start(t, config)
	s.do("PUT /v1/reservations", `{"filter":"home/wb-17/#","allow":["marketing","operational"]}`)
	s.do("PUT /v1/reservations", `{"filter":"cars/#","allow":["marketing"]}`)
	return s
}

func withdrawal(filter string, purposes ...string) string {
	return toJSON(map[string]any{"filter": filter, "purposes": purposes})
}

func TestAChangeOnAFilterThatNarrowlyMissesNamesTheOneMeant(t *testing.T) {
	for _, options := range []policies.Options{{}, {Flat: true}} {
		s := homes(t, controlplane.Config{Snapshot: options})
		for _, typed := range append(guessesFor, slipsFor...) {
			s.do("POST /v1/withdrawals?dry_run", withdrawal(typed, "marketing")).says("warnings.0", meantHome)
			s.do("PUT /v1/presubscriptions?dry_run", toJSON(map[string]string{
				"client": "c", "filter": typed, "purpose": "marketing",
			})).
				says("warnings.0", meantHome)
			s.expect(404, "DELETE /v1/reservations", toJSON(map[string]string{"filter": typed})).
				says("detail", meantHome)
			removal := s.submit(anonymous, policies.Change{Kind: policies.Unreserve, Filter: policies.Filter(typed)})
			equal(t, "the reply to removing "+typed, strings.Contains(fmt.Sprint(removal.Warnings), meantHome), true)
		}
		for _, typed := range slipsFor {
			s.do("PUT /v1/reservations?dry_run", toJSON(map[string]string{"filter": typed})).
				says("warnings.0", meantHome)
		}
		s.do("POST /v1/reservations/import?dry_run", "filter,allow\nHome/wb-17,research\nother,research\n").
			says("warnings.0", meantHome)

		s.do("POST /v1/withdrawals", withdrawal("home/wb-17/#", "marketing"))
		s.do("PUT /v1/presubscriptions", `{"client":"c","filter":"home/wb-17/#","purpose":"marketing"}`)
		for _, typed := range slipsFor {
			s.expect(404, "DELETE /v1/withdrawals", toJSON(map[string]string{"filter": typed})).
				says("detail", meantHome)
			s.expect(404, "DELETE /v1/presubscriptions", toJSON(map[string]string{"client": "c", "filter": typed})).
				says("detail", meantHome)
		}
	}
}

func TestASlipIsWarnedOfEachTimeItIsMade(t *testing.T) {
	s := homes(t, controlplane.Config{})
	for _, typed := range []policies.Filter{"home/wb-17", "Home/wb-17/#"} {
		for range 2 {
			reply := s.submit(anonymous, policies.Change{
				Kind: policies.Withdraw, Filter: typed, Purposes: []policies.Purpose{"marketing"},
			})
			equal(t, "a warning in "+fmt.Sprint(reply.Warnings), strings.Contains(fmt.Sprint(reply.Warnings),
				meantHome), true)
		}
	}
	s.do("POST /v1/explain", `{"topic":"home/wb-17","purpose":"marketing"}`).is("allowed", "false").says("warnings",
		`"home/wb-17/#"`)
	s.do("POST /v1/explain", `{"topic":"home/WB-17/kwh","purpose":"marketing"}`).says("warnings",
		`did you mean "home/wb-17/kwh"?`)
	s.do("POST /v1/explain", `{"topic":"home/wb-17/kwh","purpose":"marketing"}`).is("warnings", "<nil>")
}

func TestAWithdrawalThatStopsLessThanMeantSaysSo(t *testing.T) {
	s := homes(t, controlplane.Config{})
	s.do("PUT /v1/reservations", `{"filter":"flats/+/kwh","allow":["marketing"]}`)
	s.reserveUntil("lapsed/7/#", lapsed)
	for body, want := range map[string]string{
		withdrawal("lapsed/7", "marketing"):                 `did you mean "lapsed/7/#"?`,
		withdrawal("home/wb-17/kwh/#", "marketing"):         `withdraw on "home/wb-17/#"`,
		withdrawal("home", "*"):                             `did you mean "home/#"?`,
		withdrawal("cars/7", "marketing"):                   `did you mean "cars/7/#"?`,
		withdrawal("flats/3", "marketing/analytics"):        `did you mean "flats/3/#"?`,
		withdrawal("cars/7/#", "marketing", "operational"):  `allows "operational", so withdrawing that stops nothing`,
		withdrawal("home/wb-17/#", "research"):              `the reservations allow "marketing", "operational"`,
		withdrawal("home/wb-17/#", "marketing/individualz"): "is not declared",
	} {
		s.do("POST /v1/withdrawals?dry_run", body).says("warnings", want)
	}
}

func TestChangesThatHitTheirMarkGetNoWarning(t *testing.T) {
	s := homes(t, controlplane.Config{})
	for _, filter := range append(guessesFor, "home/wb-18/#", "home/wb-1-7/#", "home/#", "/other/#", "lamp") {
		s.do("PUT /v1/reservations?dry_run", toJSON(map[string]any{
			"filter": filter, "allow": []string{"marketing", "operational"},
		})).
			is("warnings", "[]")
	}
	s.do("PUT /v1/reservations", `{"filter":"cars/wb-17/#","allow":["marketing"]}`)
	s.do("PUT /v1/reservations", `{"filter":"lamp","allow":["marketing"]}`)
	for _, filter := range []string{"home/wb-17/#", "cars/7/#", "cars/wb-18/#", "cars/#", "lamp"} {
		for _, purpose := range []string{"marketing", "marketing/analytics", "*"} {
			s.do("POST /v1/withdrawals?dry_run", withdrawal(filter, purpose)).is("warnings", "[]")
		}
	}
}

func TestAPresubscriptionIsComparedWithTheClientsSubscriptions(t *testing.T) {
	s := homes(t, controlplane.Config{})
	s.broker.clients = []policies.Client{{
		ID: "c", Subscriptions: []policies.Subscription{{Filter: "cars/7/#", Plain: true}},
	}}
	s.do("PUT /v1/presubscriptions", `{"client":"c","filter":"cars/7","purpose":"marketing"}`).says("warnings",
		`did you mean "cars/7/#"?`)
	s.do("PUT /v1/presubscriptions", `{"client":"c","filter":"cars/7/#","purpose":"marketing"}`).is("warnings", "[]")
}

func TestAWarningNamesNoFilterBeyondATokensOwn(t *testing.T) {
	s := homes(t, controlplane.Config{})
	app := s.as(s.do("POST /v1/tokens", `{"name":"app","scope":"reservations","filters":["home/wb-71/#"]}`).at("token"))
	said := app.do("POST /v1/withdrawals", withdrawal("home/wb-71/#", "marketing")).at("warnings") +
		app.expect(404, "DELETE /v1/reservations", `{"filter":"home/wb-71/#"}`).at("detail")
	equal(t, "the neighbour's filter in "+said, strings.Contains(said, "wb-17"), false)
}
