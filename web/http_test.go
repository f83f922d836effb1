package web_test

import (
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
)

// visitor keeps cookies, runs no script and follows no redirect.
type visitor struct {
	t      *testing.T
	server *harness.Server
	client *http.Client
}

func newVisitor(t *testing.T, s *harness.Server) visitor {
	jar, _ := cookiejar.New(nil)
	return visitor{t, s, &http.Client{Jar: jar, CheckRedirect: func(*http.Request, []*http.Request) error {
		return http.ErrUseLastResponse
	}}}
}

// expect posts form, or gets path if there is none. Headers are pairs of name and value.
func (v visitor) expect(status int, path, form string, headers ...string) (http.Header, string) {
	v.t.Helper()
	method := http.MethodPost
	if form == "" {
		method = http.MethodGet
	}
	request, err := http.NewRequest(method, v.server.HTTP+path, strings.NewReader(form))
	if err != nil {
		v.t.Fatal(err)
	}
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	for pair := range slices.Chunk(headers, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	response, err := v.client.Do(request)
	if err != nil {
		v.t.Fatal(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != status {
		v.t.Fatalf("%s %s: %d, %v, want %d:\n%s", method, path, response.StatusCode, err, status, body)
	}
	return response.Header, string(body)
}

// signIn returns the session's CSRF token as a field of a form.
func (v visitor) signIn(token string) string {
	v.t.Helper()
	v.expect(303, "/console/login", "token="+token)
	_, page := v.expect(200, "/console/reservations", "")
	return "csrf=" + regexp.MustCompile(`name="csrf" value="(\w+)"`).FindStringSubmatch(page)[1]
}

func holds(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is not in %q", part, text)
		}
	}
}

func TestTheConsoleStandsBesideTheAPI(t *testing.T) {
	v := newVisitor(t, harness.Start(t))
	header, _ := v.expect(303, "/", "")
	holds(t, header.Get("Location"), "/console/")
	header, _ = v.expect(404, "/v1/nothing", "")
	holds(t, header.Get("Content-Type"), "application/problem+json")
	v.signIn(v.server.Token)
	_, page := v.expect(404, "/console/nothing", "")
	holds(t, page, "There is no such page.")
}

func TestSigningInAndOut(t *testing.T) {
	s := harness.Start(t)
	v := newVisitor(t, s)
	for _, sight := range sights {
		header, _ := v.expect(303, "/console"+sight.page, "")
		holds(t, header.Get("Location"), "/console/login")
	}
	if _, page := v.expect(401, "/console/login", "token=mistyped"); strings.Contains(page, "mistyped") {
		t.Error("a token was sent back")
	}
	v.expect(403, "/console/login", "token="+newToken(s, "opa", "bundle"))
	v.expect(413, "/console/login", "token="+strings.Repeat("x", 20_000))
	v.expect(403, "/console/login", "token="+s.Token, "Sec-Fetch-Site", "cross-site")

	for next, want := range map[string]string{
		"/console/audit?client=a%2Fb": "/console/audit?client=a%2Fb", "": "/console/", "//example.com": "/console/",
		"https://example.com/console/": "/console/", `/console/../\example.com`: "/console/",
	} {
		header, _ := v.expect(303, "/console/login",
			url.Values{"token": {"\ufeff" + s.Token + "\r\n"}, "next": {next}}.Encode())
		if got := header.Get("Location"); got != want {
			t.Errorf("next=%q led to %q, want %q", next, got, want)
		}
	}
	header, _ := v.expect(303, "/console/login", "token="+s.Token)
	cookie, _, _ := strings.Cut(header.Get("Set-Cookie"), ";")
	holds(t, header.Get("Set-Cookie"), "HttpOnly", "SameSite=Lax", "Path=/console")
	if _, page := v.expect(200, "/console/", ""); strings.Contains(cookie+page+s.Log(), s.Token) {
		t.Error("the token is in the cookie, the page or the log")
	}
	newVisitor(t, s).expect(200, "/console/", "", "Cookie", cookie)
	v.expect(303, "/console/logout", v.signIn(s.Token))
	v.expect(303, "/console/", "")
	newVisitor(t, s).expect(303, "/console/", "", "Cookie", cookie)

	header, _ = v.expect(303, "/console/login", "token="+s.Token, "X-Forwarded-Proto", "https")
	holds(t, header.Get("Set-Cookie"), "Secure")
}

func TestOnlyOnesOwnFormsAndRightsChangeAnything(t *testing.T) {
	const page, form = "/console/reservations/edit", "filter=a&allow=research&"
	s := harness.Start(t)
	admin, auditor := newVisitor(t, s), newVisitor(t, s)
	own, other := admin.signIn(s.Token), auditor.signIn(newToken(s, "dpo", "auditor"))
	admin.expect(403, page, form)
	admin.expect(403, page, form+other)
	admin.expect(403, page+"?"+own, form)
	admin.expect(403, page, form+own, "Origin", "http://example.com")
	admin.expect(403, page, form+own, "Sec-Fetch-Site", "same-site")
	admin.expect(401, "/v1/reservations", "")
	auditor.expect(403, page, form+other)
	newVisitor(t, s).expect(303, page, form+own)
	hasReason(t, s, "a", "research", "unreserved")
	admin.expect(303, page, form+own)
	hasReason(t, s, "a", "research", "allowed")
}

func TestDownloadsAndTheirRefusals(t *testing.T) {
	s := fleet(t, "car7")
	v := newVisitor(t, s)
	v.signIn(s.Token)
	for page, want := range map[string][2]string{
		"/reservations/export":                         {"reservations.csv", "cars/car7/#"},
		"/audit/export?client=ads&topic=":              {"decisions.jsonl", "marketing/analytics"},
		"/audit/reports?format=csv&topic=cars/%23":     {"access-report.csv", "operational/billing"},
		"/audit/reports?format=json&report=processing": {"processing-report.json", "legal_basis"},
		"/audit/integrity/checkpoint":                  {"checkpoint.json", `"hash"`},
	} {
		header, body := v.expect(200, "/console"+page, "")
		holds(t, header.Get("Content-Disposition"), want[0])
		holds(t, body, want[1])
	}
	for _, page := range []string{"/audit/reports?format=csv&topic=%23/a", "/audit?since=soon",
		"/audit/export?since=soon", "/clients?cursor=!", "/?depth=x", "/explain?topic=a&revision=999"} {
		header, body := v.expect(400, "/console"+page, "")
		holds(t, body, `role="alert"`)
		if header.Get("Content-Disposition") != "" {
			t.Errorf("the refusal of %s is a download", page)
		}
	}
}

func TestGeneratedSecretsAreDownloadedAndNotShown(t *testing.T) {
	s := harness.Start(t)
	v := newVisitor(t, s)
	form := v.signIn(s.Token) + "&roles=billing&names=car1%0D%0Acar2"
	header, file := v.expect(200, "/console/access/secrets", form)
	holds(t, header.Get("Content-Disposition"), "secrets.csv")
	secret := regexp.MustCompile(`\ncar2,(\w+)\n`).FindStringSubmatch(file)[1]
	_, page := v.expect(409, "/console/access/secrets", form)
	holds(t, page, "already", "The secrets were downloaded")
	if strings.Contains(page, secret) {
		t.Error("the page shows a secret")
	}
	s.Join(mqtttest.Options{Username: "car2", Password: secret}).Subscribe("!AP/#{operational/billing}", 1)
}
