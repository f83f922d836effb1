package controlplane_test

import (
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/controlplane"
	"github.com/telos-mqtt/telos/policies"
)

func TestCommandsThatChangeNothingCostNoRevision(t *testing.T) {
	s := start(t, controlplane.Config{})
	for i, c := range []policies.Change{
		reserve("a", "undeclared"), reserve("a", "research"),
		{Kind: policies.Withdraw, Filter: "a", Purposes: []policies.Purpose{"research"}},
		{Kind: policies.Presubscribe, Client: "c", Filter: "a", Purpose: "research"},
		{Kind: policies.Unpresubscribe, Client: "c", Filter: "a"}, {Kind: policies.Unreserve, Filter: "a"},
	} {
		first := s.submit(anonymous, c)
		equal(t, "revision", first.Revision, uint64(i+2))
		equal(t, "the receipt of a repeat", s.submit(anonymous, c), first)
	}
	s.get("/v1/changes?order=newest").is("items.0.author", "anonymous", "items.0.author_client", "device",
		"items.0.via", "mqtt")
}

func TestCommandsNeedARightEvenToRepeatWhatIsThere(t *testing.T) {
	s := start(t, controlplane.Config{})
	s.submit(anonymous, reserve("de/1/car2/#"))
	s.do("PUT /v1/principals/car1", `{"password":"pw","roles":["car"]}`)
	car := policies.Sender{Identity: s.login("car1", "pw"), Client: "c"}
	s.submit(car, reserve("de/1/car1/#"))
	for _, c := range []policies.Change{
		reserve("de/1/car2/#"), reserve("de/1/+/#"), {Kind: policies.Unreserve, Filter: "absent"},
		{Kind: policies.Presubscribe, Client: "c", Filter: "de/1/car1/#", Purpose: "research"},
		{Kind: policies.SetSetting, Key: "allow_without_reservation", Value: "true"}, {Kind: policies.Clear},
		{Kind: policies.Reload},
	} {
		for _, sender := range []policies.Sender{car, anonymous} {
			_, err := s.Submit(t.Context(), sender, c)
			refused(t, err, policies.Forbidden, "")
		}
	}
	_, err := s.Submit(t.Context(), car, policies.Change{Kind: policies.PutPrincipal, Principal: "x"})
	refused(t, err, policies.Invalid, "over MQTT")

	s.do("DELETE /v1/principals/car1", "")
	s.do("PUT /v1/principals/car1", `{"roles":["car"]}`)
	_, err = s.Submit(t.Context(), car, reserve("de/1/car1/x"))
	refused(t, err, policies.Forbidden, "no role")
}

func TestHivePBACCommands(t *testing.T) {
	onBoth(t, func(t *testing.T, config controlplane.Config) {
		config.HivePBACCompat = true
		s := start(t, config)
		s.submit(anonymous, policies.Change{Kind: policies.SetSetting, Key: "filter_on_subscribe", Value: "true"})
		_, err := s.Submit(t.Context(), anonymous, policies.Change{
			Kind: policies.SetSetting, Key: "declared_only", Value: "true",
		})
		refused(t, err, policies.Forbidden, "admin")
		s.submit(anonymous, reserve("marked", "a"))
		s.submit(anonymous, policies.Change{Kind: policies.Mark})
		s.submit(anonymous, reserve("later", "a"))
		s.submit(anonymous, policies.Change{Kind: policies.Withdraw, Filter: "w", Purposes: []policies.Purpose{"a"}})
		s.submit(anonymous, policies.Change{Kind: policies.Clear})

		s = s.restart()
		equal(t, "after Clear", s.Snapshot().Counts(), policies.Counts{})
		s.submit(anonymous, policies.Change{Kind: policies.SetSetting, Key: "filter_on_publish", Value: "true"})
		equal(t, "mode", s.Snapshot().Settings().Mode, policies.ModeSubscribe)
		s.submit(anonymous, reserve("new", "a"))
		s.submit(anonymous, policies.Change{Kind: policies.Reload})
		s.restart().get("/v1/reservations").is("items.*.filter", "[marked new]", "items.*.revision", "[10 9]")
	})
}

func TestAPresubscriptionBelongsToAPrincipal(t *testing.T) {
	s := start(t, controlplane.Config{})
	s.do("PUT /v1/principals/bill", `{}`)
	s.do("PUT /v1/principals/live", `{}`)
	s.broker.clients = []policies.Client{{ID: "live", Identity: policies.Identity{Principal: "bill"}}}
	const terms = `"filter":"a","purpose":"research"}`
	s.do("PUT /v1/presubscriptions", `{"client":"live",`+terms).is("warnings", "[]")
	s.do("PUT /v1/presubscriptions", `{"client":"bill",`+terms).is("warnings", "[]")
	s.do("PUT /v1/presubscriptions", `{"client":"named","principal":"live",`+terms).is("warnings", "[]")
	s.do("PUT /v1/presubscriptions", `{"client":"stranger",`+terms).says("warnings", "no principal")
	s.get("/v1/presubscriptions").is("items.*.principal", "[bill bill live <nil>]")
	s.do("DELETE /v1/principals/bill", "")
	s.restart().get("/v1/presubscriptions").is("items.*.client", "[named stranger]")
}

const noHealthMarketing = `purposes["marketing/ads"] := {}
refuse contains "health data is never for marketing" if {
	startswith(input.reservation.filter, "health/")
	"marketing" in input.reservation.covers
}`

func TestRefuseRulesStopEveryReservationAndNoWithdrawal(t *testing.T) {
	s := start(t, controlplane.Config{})
	s.submit(anonymous, reserve("health/old", "marketing"))
	s.submit(anonymous, reserve("fine", "marketing"))
	s.do("PUT /v1/policy?dry_run=true", policyBody(noHealthMarketing)).is("violations.*.filter", "[health/old]")
	s.setPolicy(noHealthMarketing).is("violations.0.messages", "[health data is never for marketing]").says("warnings",
		"health/old")

	s = s.restart()
	s.expect(403, "PUT /v1/reservations", `{"filter":"health/a","allow":["marketing/ads"]}`).says("detail",
		"never for marketing")
	s.expect(403, "POST /v1/reservations/import", "filter,allow\nok,marketing\nhealth/a,*\n").is("errors.*.row", "[3]").
		says("detail", "never for marketing")
	_, err := s.Submit(t.Context(), anonymous, reserve("health/old", "marketing"))
	refused(t, err, policies.Forbidden, "never for marketing")

	s.setPolicy(`refuse contains "no" if true`)
	s.do("POST /v1/withdrawals", `{"filter":"health/old","purposes":["marketing"]}`)
	s.get("/v1/reservations").is("items.*.filter", "[fine health/old]")
}

func TestAStoredPolicyThatNoLongerCompilesBlocksReservationsAlone(t *testing.T) {
	s := start(t, controlplane.Config{})
	must(t, s.Close())
	s.sql("UPDATE changes SET body = replace(body, 'package telos.policy', 'parcel')")
	s = s.restart()
	s.expect(503, "PUT /v1/reservations", `{"filter":"a"}`).says("detail", "upload it again")
	s.do("POST /v1/withdrawals", `{"filter":"a","purposes":["marketing"]}`)
	s.setPolicy("")
	s.do("PUT /v1/reservations", `{"filter":"a"}`)
}

func TestPoliciesCanBeReadAndSetAgainFromHistory(t *testing.T) {
	onBoth(t, func(t *testing.T, config controlplane.Config) {
		s := start(t, config)
		s.setPolicy(`purposes["first"] := {}`)
		s.submit(anonymous, reserve("a"))
		s.setPolicy(`purposes["second"] := {}`)
		s.expect(400, "PUT /v1/policy", policyBody("purposes[")).is("errors.0.file", "p.rego", "errors.0.line", "2")
		s.get("/v1/policy?revision=3").is("revision", "2").says("modules", "first")
		s.get("/v1/policy/history").is("items.*.revision", "[4 2 1]", "items.0.modules", "[p.rego]")
		s.do("POST /v1/policy/rollback", "").is("revision", "5")
		s.get("/v1/purposes").is("items.*.name", "[first]")
		s.do("POST /v1/policy/rollback", `{"revision":1}`)
		if names := s.restart().get("/v1/purposes").at("items.*.name"); !strings.Contains(names,
			"operational/billing") {
			t.Errorf("the starter policy is not back: %s", names)
		}
	})
}
