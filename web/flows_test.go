package web_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
)

func hasReason(t *testing.T, s *harness.Server, topic, purpose, want string) {
	t.Helper()
	if got := s.Explain(topic, purpose).Reason; got != want {
		t.Fatalf("%s for %s is %s, want %s", topic, purpose, got, want)
	}
}

func TestReserveWithdrawLiftAndRemove(t *testing.T) {
	s := harness.Start(t)
	ads, car := s.Join(mqtttest.Options{ID: "ads"}), s.Client()
	ads.Subscribe("!AP/cars/#{marketing/analytics}", 1)
	b := signedIn(t, s, newToken(s, "maria", "admin"))

	b.open("/reservations/edit")
	b.tick("Allow marketing")
	b.tick("Prohibit marketing/individualized")
	b.fill("filter", "cars/#/x", "expires_at", "2099-01-31T12:00", "note", "Signed on paper")
	b.press("Save the reservation")
	b.is(`document.querySelector("[aria-invalid]").name`, "filter")
	b.fill("filter", "cars/car7 ")
	b.press("Save the reservation")
	b.sees("begins or ends with a blank")
	b.fill("filter", "cars/+/#")
	b.press("Save the reservation")
	b.sees("The reservation was saved.", "Allows marketing Prohibits marketing/individualized Expires 31 Jan "+
		"2099, 12:00:00", "maria over REST")
	hasReason(t, s, "cars/car7/location", "marketing/individualized", "prohibited")

	b.press("Withdraw consent")
	b.tick("Withdraw marketing")
	b.press("Preview the effect")
	b.sees("ads cars/# marketing/analytics Loses")
	b.photograph("preview")
	car.Publish("cars/car7/location", "before", 1)
	ads.Expect("before")
	b.press("Withdraw consent")
	car.Publish("cars/car7/location", "during", 1)
	ads.ExpectNothing()

	b.press("Lift")
	b.sees("Lift the withdrawal?", "Gains")
	b.photograph("review")
	hasReason(t, s, "cars/car7/location", "marketing", "prohibited")
	b.press("Lift it")
	car.Publish("cars/car7/location", "after", 1)
	ads.ExpectOnly("after")

	b.press("Remove")
	s.Reserve("cars/+/#", "marketing", "")
	b.press("Remove it")
	b.sees("Someone changed this after you opened it")
	b.press("Remove")
	b.press("Remove it")
	b.sees("There is none on exactly this filter", "Removed the reservation", "Lifted the withdrawal",
		"Withdrew consent", "Signed on paper")
	hasReason(t, s, "cars/car7/location", "marketing", "unreserved")
}

func TestAReservationIsNeverOverwrittenUnseen(t *testing.T) {
	s := harness.Start(t)
	s.Reserve("a/#", "operational", "")
	s.Reserve("a/HASH", "research", "undeclared")
	b := signedIn(t, s, s.Token)

	b.open("/reservations/edit?filter=a/HASH")
	b.press("Save the reservation")
	b.sees("Allows research Prohibits undeclared")

	b.open("/reservations/edit?filter=a/%23")
	s.Reserve("a/#", "operational", "marketing")
	b.press("Save the reservation")
	b.sees("Someone changed this after you opened it")

	b.open("/reservations/edit")
	b.fill("filter", "a/#")
	b.tick("Allow marketing")
	b.press("Save the reservation")
	hasReason(t, s, "a/b", "marketing", "prohibited")
	b.press("Replace it")
	hasReason(t, s, "a/b", "marketing", "allowed")
}

func TestSearchWarningsAndPaging(t *testing.T) {
	s := harness.Start(t)
	items := []object{
		{"filter": "cars/#", "allow": []string{"marketing"}}, {"filter": "cars/car7/#", "allow": []string{"reserch"}},
		{"filter": "old/#", "allow": []string{"research"}, "expires_at": "2001-01-01T00:00:00Z"},
	}
	for i := range 50 {
		items = append(items, object{"filter": "homes/" + strings.Repeat("x", i+1), "allow": []string{"operational"}})
	}
	s.Must(http.MethodPost, "/v1/reservations/import", object{"items": items})
	b := signedIn(t, s, s.Token)
	b.open("/reservations")
	b.sees(`Purpose "reserch" is not declared`, `The broader reservation on "cars/#" still allows`)
	b.lacks("old/#")
	b.press("Next page")
	b.sees("old/# research — Expired")
	b.fill("search", "CAR7")
	b.press("Search")
	b.is(`[...document.querySelectorAll("tbody th")].map((e) => e.innerText)`, "cars/car7/#")
	b.fill("search", "cars/car7/location")
	b.press("Match a topic")
	b.is(`[...document.querySelectorAll("tbody th")].map((e) => e.innerText)`, "cars/#,cars/car7/#")
}

func TestEditPreviewAndRollBackThePolicy(t *testing.T) {
	const books = "\npackage telos.policy\n\npurposes[\"finance\"] := {}\n"
	s := harness.Start(t)
	s.PutPolicy(`purposes["operational/billing"] := {}`)
	s.Reserve("cars/#", "finance", "")
	s.Join(mqtttest.Options{ID: "billing"}).Subscribe("!AP/#{operational/billing}", 1)
	b := signedIn(t, s, s.Token)

	b.open("/purposes/policy")
	broken := books + "purposes[\"operational/billing\"] := {\"also_under\": [\"finanse\"]}\n"
	b.fill("file:policy.rego", broken)
	b.is(`[...document.querySelectorAll(".line")].map((e) => e.textContent).join("\n")`, broken)
	b.press("Save the policy")
	b.sees("the old one stays in force", "policy.rego, line 5")
	b.is(`[...document.querySelectorAll(".line")].findIndex((e) => e.matches(".fault")) + 1`, "5")
	b.is(`document.querySelector("textarea").value`, broken)
	b.photograph("policy-fault")
	b.eval(`document.querySelector("a[data-line]").click()`)
	b.is(`document.activeElement.value.slice(0, document.activeElement.selectionStart).split("\n").length`, "5")

	mended := strings.Replace(broken, "finanse", "finance", 1)
	b.fill("file:policy.rego", mended)
	b.press("Preview the effect")
	b.sees("billing # operational/billing Gains")
	hasReason(t, s, "cars/x", "operational/billing", "not_allowed")
	b.press("Save the policy")
	hasReason(t, s, "cars/x", "operational/billing", "allowed")
	var stored struct{ Modules map[string]string }
	s.Must(http.MethodGet, "/v1/policy", nil).Decode(&stored)
	if stored.Modules["policy.rego"] != mended {
		t.Errorf("the stored policy is %q, want %q", stored.Modules, mended)
	}
	b.press("Tree")
	b.sees("also under finance", "operational/billing Also placed here")

	b.press("History")
	b.press("Roll back to this")
	b.sees("billing # operational/billing Loses")
	b.press("Roll back")
	hasReason(t, s, "cars/x", "operational/billing", "not_allowed")

	b.press("Policy")
	b.eval(`document.querySelector("summary").click()`)
	b.fill("new_file", "more")
	b.tick("policy.rego")
	b.press("Save the policy")
	b.sees("more.rego")
	b.lacks("policy.rego")
}

func TestClientsPresubscriptionsAndExplain(t *testing.T) {
	s := harness.Start(t)
	s.Reserve("cars/#", "operational,marketing", "")
	s.Join(mqtttest.Options{ID: "ads"}).Subscribe("!AP/cars/#{marketing}", 1)
	s.Join(mqtttest.Options{ID: "legacy"}).Subscribe("#", 1)
	s.Withdraw("cars/car7/#", "marketing")
	b := signedIn(t, s, s.Token)
	explains := func(query, sentence string) {
		t.Helper()
		b.open("/explain?" + query)
		b.sees(sentence)
	}
	explains("client=ads&topic=cars/car7/x", `"ads" does not get this topic, because the withdrawal on "cars/car7/#" `+
		`prohibits "marketing".`)
	b.sees("cars/# reservation of revision 2 operational marketing — Allows it",
		"cars/car7/# withdrawal of revision 3 — marketing Prohibits it")
	explains("client=ads&topic=cars/car8/x", `"ads" gets this topic, because the reservation on "cars/#" allows `+
		`"marketing".`)
	explains("client=ads&topic=homes/x", "none of its subscriptions matches it")
	explains("client=nobody&topic=homes/x", "no client with that id has a session")
	s.Join(mqtttest.Options{ID: "lab"}).TrySubscribe(mqtttest.Filter{Filter: "!AP/cars/#{research}"})
	harness.Eventually(t, "the refusal is logged", func() bool {
		return len(s.List("/v1/decisions?client=lab&allowed=false")) == 1
	})
	explains("client=lab&topic=cars/car8/x", `"lab" does not get this topic, because its subscription to "cars/#" `+
		`was refused: no reservation`)
	b.photograph("refused")
	explains("client=legacy&topic=cars/x", "the subscription names no purpose")
	explains("purpose=marketing&topic=cars/car7/x&revision=2", `A subscription for "marketing" would get this topic`)
	for _, client := range []string{"", "ads"} {
		b.open("/explain?topic=cars/%23&client=" + client)
		b.is(`document.querySelector("[aria-invalid]").name + document.querySelectorAll("#answer").length`, "topic0")
	}

	b.open("/clients/presubscriptions")
	b.fill("client", "legacy", "filter", "#", "purpose", "operational")
	b.press("Save the presubscription")
	b.press("Sessions")
	b.sees("Partly allowed cars/# marketing", "Active # operational")
	s.Must(http.MethodPut, "/v1/settings", object{"mode": "subscribe"})
	b.press("Sessions")
	b.sees("Paused cars/# marketing")
	explains("client=ads&topic=cars/car8/x", `its subscription to "cars/#" is paused`)

	b.open("/clients/presubscriptions")
	b.press("Remove")
	b.press("Remove it")
	b.sees("There is no presubscription")
}

func TestPrincipalsAndTokens(t *testing.T) {
	s := harness.Start(t)
	b := signedIn(t, s, s.Token)
	b.open("/access/principal")
	b.fill("name", "car/7?", "password", "s3cret")
	b.tick("billing")
	b.press("Save the principal")
	b.sees("anonymous MQTT clients are no longer let in", "car/7? billing set")
	b.press("Edit")
	b.tick("research")
	b.press("Save the principal")
	s.Join(mqtttest.Options{Username: "car/7?", Password: "s3cret"}).Subscribe("!AP/#{research}", 1)
	b.press("Remove")
	b.press("Remove it")
	b.sees("There is no principal")

	b.press("Tokens")
	b.fill("name", "maria", "scope", "admin")
	b.press("Make the token")
	b.photograph("new-token")
	token := b.eval(`document.getElementById("secret").textContent`)
	b.press("Tokens")
	b.lacks(token)
	b.press("Sign out")
	b.fill("token", token)
	b.press("Sign in")
	b.open("/access/tokens")
	b.press("Revoke")
	b.press("Revoke it")
	b.is(`location.pathname`, "/console/login")
}

func TestOverviewAndDecisionsAreLive(t *testing.T) {
	s := harness.Start(t)
	s.Reserve("cars/#", "operational", "")
	s.Join(mqtttest.Options{ID: "billing"}).Subscribe("!AP/cars/#{operational}", 1)
	s.Join(mqtttest.Options{ID: "snoop"}).Subscribe("#", 1)
	car := s.Client()
	b := signedIn(t, s, newToken(s, "dpo", "auditor"))
	b.is(`document.getElementById("delivered").innerText`, "0")
	for range 3 {
		car.Publish("cars/car7", "x", 1)
	}
	b.await(`document.getElementById("delivered").innerText === "3" && ` +
		`document.getElementById("denied").innerText === "3"`)
	b.sees("operational 3 0 no purpose 0 3")
	b.is(`document.querySelectorAll(".plot rect").length >= 2 && document.querySelectorAll(".flow path").length`, "3")

	b.open("/audit")
	b.fill("allowed", "false")
	b.press("Filter")
	car.Publish("cars/car8", "x", 1)
	b.await(`document.body.innerText.includes("cars/car8")`)
	b.lacks("billing")
	b.is(`(document.getElementById("pause").click(), document.getElementById("pause").innerText)`, "Paused")
	b.press("No purpose given")
	b.sees("A subscription with no purpose would not get this topic")

	b.open("/audit")
	s.Must(http.MethodDelete, "/v1/tokens/dpo", nil)
	b.await(`location.pathname === "/console/login"`)
}

func TestVerifyReplayAndErase(t *testing.T) {
	s := fleet(t, "car7")
	b := signedIn(t, s, s.Token)
	b.open("/audit/integrity")
	b.press("Verify")
	b.sees("Both chains are intact")
	b.press("Replay")
	b.sees("OPA agrees with the broker")
	b.photograph("verified")
	var checkpoint map[string]any
	s.Must(http.MethodGet, "/v1/audit/checkpoint", nil).Decode(&checkpoint)
	hash := checkpoint["changes"].(object)["hash"].(string)
	b.fill("checkpoint", strings.Replace(s.Must(http.MethodGet, "/v1/audit/checkpoint", nil).Body, hash,
		strings.Repeat("0", len(hash)), 1))
	b.press("Verify")
	b.sees("A chain is broken")

	b.press("Erasures")
	b.fill("filter", "cars/other/#")
	b.press("Review the erasure")
	b.sees("ads 1 message car7 1 message")
	if erasures := s.List("/v1/erasures"); len(erasures) != 1 {
		t.Fatalf("a review erased something: %v", erasures)
	}
	b.press("Erase")
	b.press("Record a confirmation")
	b.press("Erasures")
	b.sees("1 of 2 confirmed")
}

func TestALongListOfPurposesCanBeNarrowed(t *testing.T) {
	s := harness.Start(t)
	s.PutPolicy(`purposes[sprintf("p%d", [n])] := {} if some n in numbers.range(10, 40)`)
	b := signedIn(t, s, s.Token)
	b.open("/reservations/edit")
	b.tick("Allow p10")
	b.eval(`Object.assign(document.querySelector("[data-narrow]"), {value: "P37"}).dispatchEvent(new Event("input"))`)
	b.is(`[...document.querySelectorAll(".picker tbody tr:not([hidden]) code")].map((e) => e.innerText)`, "p10,p37")
}
