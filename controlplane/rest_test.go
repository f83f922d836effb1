package controlplane_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/controlplane"
	"github.com/telos-mqtt/telos/policies"
)

func TestConsentIsInForceWhenAcknowledgedAndAfterARestart(t *testing.T) {
	onBoth(t, func(t *testing.T, config controlplane.Config) {
		s := start(t, config)
		long := "long/" + strings.Repeat("ü", 9000)
		s.do("PUT /v1/reservations",
			`{"filter":"car/#","allow":["Operational","marketing"],"prohibit":["marketing/individualized"],"note":"it's <b>"}`).
			is("revision", "2", "warnings", "[]")
		equal(t, "billing", s.reason("car/1", "operational/billing"), "allowed")
		s.do("PUT /v1/reservations", `{"filter":"`+long+`","expires_at":"2999-01-01T01:00:00+01:00"}`)
		s.do("PUT /v1/reservations", `{"filter":"gone/+"}`)
		s.do("DELETE /v1/reservations?filter=gone/PLUS", "")
		s.do("POST /v1/withdrawals", `{"filter":"car/1","purposes":["marketing","research"]}`)
		s.do("POST /v1/withdrawals", `{"filter":"car/1","purposes":["operational/routing"]}`)
		s.do("DELETE /v1/withdrawals?filter=car/1&purposes=research", "")
		s.do("POST /v1/withdrawals", `{"filter":"car/2","purposes":["*"]}`)
		s.do("DELETE /v1/withdrawals", `{"filter":"car/2"}`)
		s.do("PUT /v1/presubscriptions", `{"client":"old","filter":"car/#","purpose":"operational"}`)
		s.do("PUT /v1/presubscriptions", `{"client":"older","filter":"car/#","purpose":"operational"}`)
		s.do("DELETE /v1/presubscriptions", `{"client":"older","filter":"car/#","purpose":"operational"}`)
		s.do("PUT /v1/settings", `{"strict":true,"mode":"publish"}`).is("revision", "14")

		for range 2 {
			equal(t, "revision", s.broker.inForce().Revision(), 14)
			equal(t, "withdrawn", s.reason("car/1", "marketing"), "prohibited")
			equal(t, "lifted", s.reason("car/2", "marketing"), "allowed")
			s.get("/v1/reservations").is("items.*.filter", "[car/# "+long+"]", "items.*.revision", "[2 3]", "next", "",
				"items.0.allow", "[operational marketing]", "items.0.note", "it's <b>", "items.1.allow", "[]",
				"items.1.expires_at", "2999-01-01T00:00:00Z")
			s.get("/v1/withdrawals").is("items.*.purposes", "[[marketing operational/routing]]",
				"items.0.revision", "8")
			s.get("/v1/presubscriptions").is("items.*.client", "[old]")
			s.get("/v1/settings").is("strict", "true", "mode", "publish")
			s.get("/v1/changes?filter=car/1&order=newest").is("items.*.kind", "[lift withdraw withdraw]",
				"items.0.author", "admin", "items.0.via", "rest")
			s = s.restart()
		}
	})
}

func TestBadRequestsNameTheFieldAndChangeNothing(t *testing.T) {
	s := start(t, controlplane.Config{MaxBodyBytes: 2000})
	for _, c := range []struct {
		request, body string
		status        int
		field, says   string
	}{
		{"PUT /v1/reservations", `{"filter":"a","prohibits":["x"]}`, 400, "prohibits", "prohibit"},
		{"PUT /v1/reservations", `{"filter":"a","Prohibit":["x"]}`, 400, "Prohibit", "unknown"},
		{"PUT /v1/reservations", `{"filter":"a","prohibit":["x"],"prohibit":[]}`, 400, "prohibit", "twice"},
		{"PUT /v1/reservations", `{"filter":"a","allow":"x"}`, 400, "allow", "list of strings"},
		{"PUT /v1/reservations", `{"filter":"a","prohibit":[null]}`, 400, "prohibit", "empty"},
		{"PUT /v1/reservations", `{"filter":"a/#/b"}`, 400, "filter", "last level"},
		{"PUT /v1/reservations", ``, 400, "filter", "required"},
		{"PUT /v1/reservations", `{"filter":"a","expires_at":"soon"}`, 400, "expires_at", "a time"},
		{"PUT /v1/reservations", `{"filter":"a","expires_at":"0001-01-01T00:00:00Z"}`, 400, "expires_at", "1970"},
		{"PUT /v1/reservations", `{"filter":"a"}{"filter":"b"}`, 400, "", "malformed"},
		{"PUT /v1/reservations", `{"filter":"a",}`, 400, "", "malformed"},
		{"PUT /v1/reservations", `{"filter":"a"`, 400, "", "malformed"},
		{"PUT /v1/reservations", `[]`, 400, "", "object"},
		{"PUT /v1/reservations", "{\"filter\":\"a\xff\"}", 400, "", "UTF-8"},
		{"PUT /v1/reservations", `{"filter":"` + strings.Repeat("a/", 70) + `"}`, 400, "filter", "--max-topic-depth"},
		{"PUT /v1/reservations", `{"filter":"` + strings.Repeat("a", 2000) + `"}`, 413, "", "--max-http-body"},
		{"PUT /v1/reservations?dryrun=true", `{"filter":"a"}`, 400, "dryrun", "dry_run"},
		{"PUT /v1/reservations?dry_run=perhaps", `{"filter":"a"}`, 400, "dry_run", "true or false"},
		{"POST /v1/reservations", `{"filter":"a"}`, 405, "", "GET, PUT, DELETE"},
		{"GET /v1/reservations?filter=a/+/b", ``, 400, "filter", "PLUS"},
		{"GET /v1/reservations?filter=", ``, 400, "filter", "HASH"},
		{"GET /v1/reservations?limit=10001", ``, 400, "limit", "10000"},
		{"GET /v1/reservations?cursor=!", ``, 400, "cursor", "next"},
		{"DELETE /v1/reservations?filter=a/", ``, 404, "filter", "HASH"},
		{"DELETE /v1/reservations?filter=a", `{"filter":"b"}`, 400, "filter", "twice"},
		{"DELETE /v1/reservations", ``, 400, "filter", "required"},
		{"POST /v1/withdrawals", `{"filter":"a"}`, 400, "purposes", "at least one"},
		{"DELETE /v1/withdrawals", `{"filter":"a","purposes":[]}`, 400, "purposes", "leave it out"},
		{"PUT /v1/presubscriptions", `{"client":"c","filter":"a","purpose":"*"}`, 400, "purpose", "access purpose"},
		{"PUT /v1/presubscriptions", `{"filter":"a","purpose":"x"}`, 400, "client", "empty"},
		{"PUT /v1/settings", `{"mode":"lax"}`, 400, "mode", "hybrid"},
		{"PUT /v1/policy", `{"modules":{}}`, 400, "modules", "at least one"},
		{"PUT /v1/policy", `{"modules":{"a.rego":"x","a.rego":"y"}}`, 400, "a.rego", "twice"},
		{"PUT /v1/policy", policyBody("\npurposes[\"a\"] := {\"also_under\": [\"b\"]}"), 400, "modules", "p.rego:3"},
		{"POST /v1/policy/rollback", ``, 404, "revision", "no earlier"},
		{"POST /v1/explain", `{"topic":"a/#"}`, 400, "topic", "wildcard"},
		{"POST /v1/explain", `{"topic":"a","revision":99}`, 404, "revision", "latest is 1"},
		{"POST /v1/explain", `{"topic":"a","revision":18446744073709551615}`, 404, "revision", "latest is 1"},
		{"PUT /v1/principals/a%00", `{}`, 400, "name", "control"},
		{"PUT /v1/principals/a", `{"password":12345}`, 400, "password", "a string"},
		{"POST /v1/tokens", `{"name":"t","scope":"reservations"}`, 400, "filters", "filters"},
		{"GET /v1/changes?kind=reserv", ``, 400, "kind", "reserve"},
		{"GET /v1/nothing", ``, 404, "", "openapi"},
	} {
		a := s.expect(c.status, c.request, c.body).is("status", fmt.Sprint(c.status)).says("detail", c.says)
		equal(t, c.request+" type", a.header.Get("Content-Type"), "application/problem+json")
		if c.field != "" {
			a.is("field", c.field)
		}
	}
	equal(t, "revision", s.Snapshot().Revision(), 1)
}

func TestABodyOfUnknownLengthIsLimitedToo(t *testing.T) {
	s := start(t, controlplane.Config{MaxBodyBytes: 100})
	r := httptest.NewRequest(http.MethodPut, "/v1/reservations",
		io.MultiReader(strings.NewReader(strings.Repeat(" ", 101))))
	r.Header.Set("Authorization", "Bearer "+s.token)
	w := httptest.NewRecorder()
	s.Handler().ServeHTTP(w, r)
	equal(t, "status", w.Code, http.StatusRequestEntityTooLarge)
}

func TestIfMatchHoldsWhileTheThingIsUnchanged(t *testing.T) {
	s := start(t, controlplane.Config{})
	const put, body = "PUT /v1/reservations", `{"filter":"a"}`
	s.expect(412, put, body, "If-Match", "*")
	first := s.do(put, body, "If-Match", "1")
	s.do(put, `{"filter":"unrelated"}`)
	s.do(put, body, "If-Match", first.header.Get("ETag"))
	for _, stale := range []string{first.at("revision"), `"3"`, `"99"`, "nonsense"} {
		s.expect(412, put, body, "If-Match", stale).says("detail", "revision 4")
	}
	s.do("DELETE /v1/reservations?filter=a", "", "If-Match", s.get("/v1/reservations?filter=a").header.Get("ETag"))
	s.expect(412, put, body, "If-Match", "4")

	tag := s.get("/v1/policy").header.Get("ETag")
	s.do("PUT /v1/policy", policyBody(""), "If-Match", tag)
	s.expect(412, "PUT /v1/policy", policyBody(""), "If-Match", tag)
	for request, body := range map[string]string{
		"PUT /v1/settings": `{"strict":true}`, "PUT /v1/principals/p": `{}`,
		"POST /v1/withdrawals":     `{"filter":"a","purposes":["x"]}`,
		"PUT /v1/presubscriptions": `{"client":"c","filter":"a","purpose":"x"}`,
	} {
		seen := s.do(request, body).at("revision")
		s.do(request, body, "If-Match", seen)
		s.expect(412, request, body, "If-Match", seen)
	}
}

func TestListsArePagedAndNarrowed(t *testing.T) {
	onBoth(t, func(t *testing.T, config controlplane.Config) {
		s := start(t, config)
		file, want := "filter\n", ""
		for i := range 23 {
			file, want = file+fmt.Sprintf("f/%02d/x\n", i), want+fmt.Sprintf(" f/%02d/x", i)
		}
		s.do("POST /v1/reservations/import", file)
		for _, path := range []string{"/v1/reservations?limit=4", "/v1/changes?kind=reserve&limit=4",
			"/v1/reservations?limit=23"} {
			got := ""
			for cursor, more := "", true; more; more = cursor != "" {
				page := s.get(path + "&cursor=" + cursor)
				got, cursor = got+" "+strings.Trim(page.at("items.*.filter"), "[]"), page.at("next")
			}
			equal(t, path, got, want)
		}
		newest := s.get("/v1/changes?order=newest&limit=1")
		s.get("/v1/changes?order=newest&limit=1&cursor="+newest.at("next")).is("items.*.filter", "[f/21/x]")
		s.do("PUT /v1/reservations", `{"filter":"f/#"}`)
		s.get("/v1/changes?after=2").is("items.*.filter", "[f/#]")
		s.get("/v1/reservations?filter=f/%23").is("items.*.filter", "[f/#]")
		s.get("/v1/reservations?within=f/03/HASH").is("items.*.filter", "[f/03/x]")
		s.get("/v1/reservations?overlaps=f/03/x").is("items.*.filter", "[f/# f/03/x]")
	})
}

func TestWritesWarn(t *testing.T) {
	s := start(t, controlplane.Config{Settings: map[string]string{"mode": "publish"}})
	s.do("PUT /v1/reservations", `{"filter":"a/#","allow":["marketings"]}`).says("warnings", "not declared",
		`"marketing"`)
	s.do("PUT /v1/reservations", `{"filter":"a/b","allow":["research"]}`).says("warnings", "broader")
	s.do("PUT /v1/reservations", `{"filter":"b/HASH"}`).says("warnings", `"b/#"`)
	s.do("PUT /v1/settings", `{"mode":"hybrid"}`).says("warnings", "--mode=publish")
	s.do("PUT /v1/principals/p", `{"roles":["car"]}`).says("warnings", "anonymous")
	s.do("PUT /v1/principals/p", `{"password":"x"}`).says("warnings", "no longer has car")
}

func TestExplainAnswersForThePastAndForAPrincipal(t *testing.T) {
	onBoth(t, func(t *testing.T, config controlplane.Config) {
		s := start(t, config)
		s.do("PUT /v1/reservations", `{"filter":"a/#","allow":["marketing"],"expires_at":"2900-01-01T00:00:00Z"}`)
		s.do("POST /v1/withdrawals", `{"filter":"a/b","purposes":["marketing"]}`)
		s.do("PUT /v1/principals/bill", `{"roles":["billing"]}`)
		reserved := s.get("/v1/changes?kind=reserve").at("items.0.time")
		for _, c := range [][3]string{
			{``, "prohibited", "4"}, {`,"revision":2`, "allowed", "2"}, {`,"revision":3`, "prohibited", "3"},
			{`,"revision":1`, "unreserved", "1"},
			{`,"revision":0`, "unreserved", "0"}, {`,"at":"` + reserved + `"`, "allowed", "2"},
			{`,"at":"2001-01-01T00:00:00Z"`, "unreserved", "0"},
			{`,"revision":2,"at":"2901-01-01T00:00:00Z"`, "not_allowed", "2"},
			{`,"principal":"bill"`, "not_authorized", "4"},
		} {
			s.do("POST /v1/explain", `{"topic":"a/b","purpose":"marketing"`+c[0]+`}`).is("reason", c[1],
				"revision", c[2])
		}
		s.do("POST /v1/explain", `{"topic":"a/b"}`).is("allowed", "false", "reason", "no_purpose",
			"reservations.*.filter", "[a/# a/b]")
	})
}

func TestDryRunShowsWhoGainsOrLosesAndChangesNothing(t *testing.T) {
	s := start(t, controlplane.Config{})
	s.do("PUT /v1/reservations", `{"filter":"car/#","allow":["marketing"]}`)
	s.do("POST /v1/withdrawals", `{"filter":"car/1","purposes":["marketing"]}`)
	for id, sub := range map[string]policies.Subscription{"ads": {Filter: "car/+", Purpose: "marketing"},
		"old": {Filter: "car/3", Plain: true}} {
		s.broker.clients = append(s.broker.clients, policies.Client{
			ID: id, Identity: anonymous.Identity, Subscriptions: []policies.Subscription{sub},
		})
	}
	s.get("/v1/clients").is("items.*.id", "[ads old]", "items.*.subscriptions.0.reach", "[some none]")

	s.do("POST /v1/withdrawals?dry_run=true", `{"filter":"car/2","purposes":["marketing"]}`).
		is("dry_run", "true", "revision", "3", "impact.*.client", "[ads]", "impact.0.before", "some",
			"impact.0.after", "some",
			"impact.0.lost_topic", "car/2", "impact.0.gains", "false")
	s.do("DELETE /v1/withdrawals?filter=car/1&dry_run", "").is("impact.*.gained_topic", "[car/1]",
		"impact.0.after", "all")
	s.do("PUT /v1/presubscriptions?dry_run=1", `{"client":"old","filter":"car/3","purpose":"marketing"}`).
		is("impact.*.client", "[old]")
	s.do("PUT /v1/principals/first?dry_run=true", `{}`).is("impact.*.after", "[none]")
	s.do("PUT /v1/settings?dry_run=true", `{"mode":"subscribe"}`).is("impact.*.after", "[none]")
	s.do("PUT /v1/reservations?dry_run=true", `{"filter":"other"}`).is("impact", "[]")
	s.do("POST /v1/tokens?dry_run=true", `{"name":"t","scope":"admin"}`).is("token", "<nil>")
	equal(t, "revision", s.restart().Snapshot().Revision(), 3)
}

func TestHealthAndOpenAPINeedNoToken(t *testing.T) {
	plane, err := controlplane.Open(t.Context(), quiet(t, controlplane.Config{}))
	must(t, err)
	w := httptest.NewRecorder()
	plane.Handler().ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/readyz", nil))
	equal(t, "readiness before Attach", w.Code, http.StatusServiceUnavailable)
	must(t, plane.Close())

	s := start(t, controlplane.Config{}).as("")
	s.get("/healthz").is("status", "ok")
	s.get("/readyz").is("database", "up")
	s.get("/openapi.json").is("components.schemas.NewReservation.required", "[filter]",
		"paths./v1/reservations.put.parameters.*.name", "[dry_run If-Match]")
	metrics := s.get("/metrics").text
	for _, line := range []string{"telos_revision 1", "telos_database_up 1",
		`telos_http_requests_total{code="200",route="/readyz"} 1`} {
		if !strings.Contains(metrics, line) {
			t.Errorf("the metrics lack %s", line)
		}
	}
}

func TestSearchStatusAndStandingWarnings(t *testing.T) {
	s := start(t, controlplane.Config{})
	s.do(importRoute, "filter,allow,prohibit,note\na/#,marketing,,\na/b,research,,Signed\nc,,research,\n")
	s.do("POST /v1/withdrawals", `{"filter":"c","purposes":["marketing"]}`)
	s.do("PUT /v1/principals/Bill", `{}`)
	s.broker.clients = []policies.Client{
		{ID: "one", Connected: true, Identity: policies.Identity{Principal: "Bill"}}, {ID: "two"},
	}
	s.get("/v1/reservations?search=SEARCH").is("items.*.filter", "[a/b c]")
	s.get("/v1/reservations?search=sign").is("items.*.filter", "[a/b]", "items.0.warnings", "<nil>")
	s.get("/v1/withdrawals?search=research").is("items", "[]")
	s.get("/v1/clients?search=bil").is("items.*.id", "[one]")
	s.get("/v1/principals?search=x").is("items", "[]")
	s.get("/v1/status").is("revision", "4", "reservations", "3", "principals", "1", "sessions", "2", "connected", "1")
	s.get("/v1/roles").is("items.0.name", "billing", "items.0.purposes", "[operational/billing]")
	s.get("/v1/reservations?warnings=true").is("items.0.warnings", "[]").says("items.1.warnings", `"a/#"`)

	app := s.as(s.do("POST /v1/tokens", `{"name":"app","scope":"reservations","filters":["a/b"]}`).at("token"))
	app.get("/v1/whoami").is("name", "app", "scope", "reservations", "filters", "[a/b]")
	app.get("/v1/reservations?warnings=true").is("items.*.warnings", "[[]]")
}
