package controlplane_test

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/controlplane"
	"github.com/telos-mqtt/telos/internal/testenv"
	"github.com/telos-mqtt/telos/policies"
)

func credentials(name, password string) policies.Credentials {
	return policies.Credentials{
		Client: "c", Username: name, Password: []byte(password), Remote: netip.MustParseAddr("192.0.2.1"), Local: true,
	}
}

func (s *site) login(name, password string) policies.Identity {
	s.t.Helper()
	id, err := s.Authenticate(s.t.Context(), credentials(name, password))
	must(s.t, err)
	return id
}

func (s *site) loginFails(c policies.Credentials, kind policies.RefusalKind, says string) {
	s.t.Helper()
	_, err := s.Authenticate(s.t.Context(), c)
	refused(s.t, err, kind, says)
}

func TestPasswords(t *testing.T) {
	onBoth(t, func(t *testing.T, config controlplane.Config) {
		s := start(t, config)
		equal(t, "before any principal", s.login("anyone", "anything"), policies.Identity{Local: true})
		s.do("PUT /v1/principals/a%2Fb%20%2525", `{"password":"old"}`)
		s.do("PUT /v1/principals/import", `{}`)
		const name = "a/b %25"
		s.do("PUT /v1/principals/a%2Fb%20%2525", `{"roles":["car"]}`)

		s = s.restart()
		s.get("/v1/principals").is("items.*.name", "["+name+" import]", "items.*.has_password", "[true false]",
			"items.0.roles", "[car]")
		for _, c := range []policies.Credentials{credentials(name, "wrong"), credentials("nobody", "old"),
			credentials("import", "")} {
			s.loginFails(c, policies.Unauthenticated, "the user name or password is wrong")
		}
		id := s.login(name, "old")
		equal(t, "identity", id, policies.Identity{Principal: name, Since: 2, Local: true})
		equal(t, "may connect", s.Snapshot().Rights(id, "c").MayConnect(), true)
		equal(t, "anonymous may connect", s.Snapshot().Rights(s.login("", ""), "c").MayConnect(), false)

		s.do("PUT /v1/principals/a%2Fb%20%2525", `{"password":"new"}`)
		s.loginFails(credentials(name, "old"), policies.Unauthenticated, "wrong")
		s.login(name, "new")
		s.do("DELETE /v1/principals/a%2Fb%20%2525", "")
		s.do("PUT /v1/principals/a%2Fb%20%2525", `{}`)
		s.loginFails(credentials(name, "new"), policies.Unauthenticated, "wrong")
	})
}

func TestThrottlingStopsGuessesAndSparesNeighbours(t *testing.T) {
	s := start(t, controlplane.Config{})
	s.do("PUT /v1/principals/fleet", `{"password":"right"}`)
	s.do("PUT /v1/principals/other", `{"password":"right"}`)
	s = s.restart()
	// A storm of good logins, before any was verified, is not taken for guessing.
	equal(t, "good logins", s.loginTogether(200, "right"), map[string]int{"ok": 200})
	guesses := s.loginTogether(100, "wrong")
	if guesses["unauthenticated"] < 10 || guesses["over_limit"] < 80 {
		t.Errorf("of 100 guesses: %v", guesses)
	}
	guess := credentials("fleet", "right")
	s.loginFails(guess, policies.OverLimit, "try again in")

	known, elsewhere := guess, guess
	known.Client, elsewhere.Remote = "right7", netip.MustParseAddr("192.0.2.2")
	for _, c := range []policies.Credentials{known, elsewhere, credentials("other", "right")} {
		_, err := s.Authenticate(t.Context(), c)
		must(t, err)
	}
}

func (s *site) loginTogether(count int, password string) map[string]int {
	results := make([]string, count)
	var clients sync.WaitGroup
	for i := range count {
		clients.Go(func() {
			c := credentials("fleet", password)
			c.Client, results[i] = fmt.Sprint(password, i), "ok"
			if _, err := s.Authenticate(s.t.Context(), c); err != nil {
				results[i] = string(err.(*policies.Refusal).Kind) //nolint:errorlint // it must not be wrapped
			}
		})
	}
	clients.Wait()
	counts := map[string]int{}
	for _, result := range results {
		counts[result]++
	}
	return counts
}

func TestACertificateNamesItsPrincipal(t *testing.T) {
	s := start(t, controlplane.Config{})
	s.do("PUT /v1/principals/car1", `{}`)
	s.do("PUT /v1/principals/boss", `{"password":"pw"}`)
	c, end := credentials("boss", ""), time.Now().Add(time.Hour)
	c.Certificate = &x509.Certificate{Subject: pkix.Name{CommonName: "car1"}, NotAfter: end}
	id, err := s.Authenticate(t.Context(), c)
	must(t, err)
	equal(t, "identity", id, policies.Identity{Principal: "car1", Since: 2, Expires: end, Local: true})
	c.Password = []byte("guess")
	s.loginFails(c, policies.Unauthenticated, "wrong")
	c.Password, c.Certificate.Subject.CommonName = nil, "car2"
	s.loginFails(c, policies.Unauthenticated, "common name")
}

func TestMosquittoPasswordFilesAreImported(t *testing.T) {
	program, path := testenv.Program(t, "mosquitto_passwd", "mosquitto"), filepath.Join(t.TempDir(), "passwd")
	for _, args := range [][]string{{"-H", "sha512", "-c", "-b", path, "six", "pä:ss 6"},
		{"-H", "sha512-pbkdf2", "-b", path, "seven", "pä:ss 7"}} {
		if output, err := exec.Command(program, args...).CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, output)
		}
	}
	written, err := os.ReadFile(path)
	must(t, err)
	// Debian's mosquitto_passwd cannot write the third form. This is Argon2's test vector for "password".
	const argon = "argon:$argon2id$v=19$m=256,t=2,p=1$c29tZXNhbHQ$nf65EOgLrQMR/uIPnA4rEsF5h7TKyQwu9U1bMCHGi/4\n"
	file := "\uFEFF# fleet\r\n\r\n" + strings.ReplaceAll(string(written)+argon, "\n", "\r\n")

	s := start(t, controlplane.Config{})
	bad := s.expect(400, "POST /v1/principals/import",
		file+"plain:hunter2\nhunter2\ncut:$7$101$c2FsdA==$c2FsdA==\nslow:$7$999999999$a$b\n"+argon).
		is("errors.*.row", "[6 7 8 9 10]").says("detail", "mosquitto_passwd -U", "line 5 already")
	if strings.Contains(bad.text, "hunter2") || s.Snapshot().Counts().Principals != 0 {
		t.Errorf("a bad file was repeated, or partly taken: %s", bad.text)
	}
	s.do("POST /v1/principals/import?roles=car,billing", file).is("imported", "3", "revision", "2")
	s.do("POST /v1/principals/import", file)
	s = s.restart()
	s.get("/v1/principals/six").is("roles", "[car billing]", "since", "2", "revision", "3")
	for name, password := range map[string]string{"six": "pä:ss 6", "seven": "pä:ss 7", "argon": "password"} {
		s.loginFails(credentials(name, password+"x"), policies.Unauthenticated, "wrong")
		equal(t, "principal", s.login(name, password).Principal, name)
	}
}

func TestEachScopeReachesItsRoutesAndNoOthers(t *testing.T) {
	s := start(t, controlplane.Config{})
	var spec struct{ Paths map[string]map[string]any }
	must(t, json.Unmarshal([]byte(s.get("/openapi.json").text), &spec))
	reaches := func(token string, refusal int) (routes map[string]bool) {
		routes = map[string]bool{}
		for path, methods := range spec.Paths {
			for method := range methods {
				request := strings.ToUpper(method) + " " + path
				if strings.HasPrefix(path, "/v1/") && s.as(token).try(request+"?unknown=1", "").status != refusal {
					routes[request] = true
				}
			}
		}
		return routes
	}
	tokenFor := func(scope, more string) string {
		return s.do("POST /v1/tokens", `{"name":"a_`+scope+`","scope":"`+scope+`"`+more+`}`).at("token")
	}
	equal(t, "no token", reaches("", 401), map[string]bool{})
	equal(t, "a wrong token", reaches("wrong", 401), map[string]bool{})
	equal(t, "bundle", reaches(tokenFor("bundle", ""), 403), map[string]bool{
		"GET /v1/bundle": true, "GET /v1/whoami": true,
	})
	equal(t, "reservations", reaches(tokenFor("reservations", `,"filters":["a/#"]`), 403), map[string]bool{
		"PUT /v1/reservations": true, "GET /v1/reservations": true, "DELETE /v1/reservations": true,
		"GET /v1/purposes":     true,
		"POST /v1/withdrawals": true, "GET /v1/withdrawals": true, "DELETE /v1/withdrawals": true,
		"POST /v1/reservations/import": true, "GET /v1/reservations/export": true, "GET /v1/whoami": true,
	})
	auditor := reaches(tokenFor("auditor", ""), 403)
	for request := range reaches(tokenFor("admin", ""), 403) {
		// A backup holds password hashes and payloads.
		reads := strings.HasPrefix(request, "GET") && request != "GET /v1/tokens" && request != "GET /v1/backup" ||
			slices.Contains([]string{"POST /v1/explain", "POST /v1/audit/verify", "POST /v1/audit/replay"}, request)
		equal(t, "auditor on "+request, auditor[request], reads)
	}
}

func TestATokenKeepsToItsFiltersUntilItIsRevokedOrExpires(t *testing.T) {
	onBoth(t, func(t *testing.T, config controlplane.Config) {
		s := start(t, config)
		s.do("PUT /v1/reservations", `{"filter":"cars/2/#"}`)
		const request = `{"name":"app","scope":"reservations","filters":["cars/1/#"]}`
		token := s.do("POST /v1/tokens", request).at("token")
		s.expect(409, "POST /v1/tokens", request)

		s = s.restart()
		app := s.as(token)
		app.do("PUT /v1/reservations", `{"filter":"cars/1/location"}`)
		app.expect(403, "PUT /v1/reservations", `{"filter":"cars/+/location"}`).is("field", "filter")
		app.expect(403, "DELETE /v1/reservations?filter=cars/2/HASH", "")
		app.expect(403, "DELETE /v1/reservations?filter=cars/3/HASH", "")
		app.expect(403, "POST /v1/withdrawals", `{"filter":"#","purposes":["*"]}`)
		app.expect(403, "POST /v1/reservations/import", "filter\ncars/1/a\ncars/2/a\n").is("errors.*.row", "[3]")
		app.get("/v1/reservations").is("items.*.filter", "[cars/1/location]")
		app.get("/v1/reservations?filter=cars/2/HASH").is("items", "[]")
		app.get("/v1/reservations/export").is("items.*.filter", "[cars/1/location]")
		s.get("/v1/changes?order=newest").is("items.0.author", "app")

		s.do("DELETE /v1/tokens/app", "")
		app.expect(401, "GET /v1/reservations", "")
		s.do("POST /v1/tokens", request)
		s = s.restart()
		s.as(token).expect(401, "GET /v1/reservations", "")

		brief := s.do("POST /v1/tokens", toJSON(map[string]any{"name": "brief", "scope": "admin",
			"expires_at": time.Now().Add(time.Second)})).at("token")
		eventually(t, "the token expires", func() bool {
			return strings.Contains(s.as(brief).try("GET /v1/settings", "").text, "has expired")
		})
	})
}

func TestGuessingTokensIsThrottledAndSparesGoodOnes(t *testing.T) {
	s := start(t, controlplane.Config{})
	eventually(t, "guesses are throttled", func() bool {
		return s.as("guess").try("GET /v1/settings", "").status == 429
	})
	s.get("/v1/settings")
}
