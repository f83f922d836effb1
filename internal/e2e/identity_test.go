package e2e

import (
	"crypto/ed25519"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

const password = "correct horse"

// fleetPolicy lets every role use markers.
const fleetPolicy = `
purposes["billing"] := {}
purposes["marketing"] := {}

roles["basic"] := {"publish": ["marker/#"], "subscribe": ["marker/#"]}
roles["car"] := {"publish": ["cars/{username}/#"], "reserve": ["cars/{username}/#"]}
roles["sensor"] := {"publish": ["sensors/{clientid}/#"], "subscribe": ["sensors/{clientid}/#"]}
roles["billing"] := {"subscribe": ["cars/#"], "purposes": ["billing"]}
roles["installer"] := {"presubscribe": ["cars/#"], "purposes": ["billing"]}
roles["admin"] := {"admin": true}

refuse contains "health data is never for marketing" if {
	startswith(input.reservation.filter, "cars/car1/health")
	"marketing" in input.reservation.covers
}
`

// grant gives a principal these roles and "basic".
func (s *stage) grant(name string, roles ...string) {
	s.t.Helper()
	s.PutPrincipal(name, password, append(roles, "basic")...)
}

func login(name string) mq.Options { return mq.Options{Username: name, Password: password} }

func loginTo(name, session string) mq.Options {
	return mq.Options{Username: name, Password: password, ID: session, Persistent: true}
}

// fleet sets the policy, and makes the principals car1 and books.
func fleet(s *stage) *stage {
	s.t.Helper()
	s.PutPolicy(fleetPolicy)
	s.grant("car1", "car")
	s.grant("books", "billing")
	return s
}

func (s *stage) expectTurnedAway(what string, o mq.Options) {
	s.t.Helper()
	c := s.try(o)
	refusals := map[bool][2]byte{false: {4, 5}, true: {mq.BadCredentials, mq.NotAuthorized}}[c.Options.Version == mq.V5]
	if code := c.Connack.Code; code != refusals[0] && code != refusals[1] {
		s.t.Fatalf("%s got %v", what, c.Connack)
	}
	c.AwaitClose()
}

func TestPasswords(t *testing.T) {
	t.Parallel()
	harness.OnEachDatabase(t, func(t *testing.T, flags ...string) {
		s := fleet(ownStage(t, flags...))
		s.Crash()
		for _, s.version = range versions {
			s.join(login("car1")).Publish("cars/car1/x", "x", 1)
			s.expectTurnedAway("a wrong password", mq.Options{Username: "car1", Password: "wrong"})
		}
		s.expectTurnedAway("no password", mq.Options{Username: "car1"})
		s.expectTurnedAway("an unknown name", login("nobody"))
		s.PutPrincipal("car1", "a new password", "car")
		s.expectTurnedAway("the old password", login("car1"))
		s.join(mq.Options{Username: "car1", Password: "a new password"})
	})
}

func TestFailedLoginsAreThrottled(t *testing.T) {
	t.Parallel()
	s := fleet(ownStage(t))
	guess := func() bool {
		code := s.try(mq.Options{Username: "car1", Password: mq.Unique("guess")}).Connack.Code
		return code != mq.BadCredentials && code != mq.NotAuthorized
	}
	harness.Eventually(t, "guesses are turned away unread", guess)
	s.join(login("books"))
}

func TestAnonymousClientsAreLetInOnlyUntilThereIsAPrincipal(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	early := s.subscriber("cars/#")
	s.offline("~", "cars/#", 1)
	fleet(s)
	s.join(login("car1")).Publish("cars/car1/x", "x", 1)
	s.expectClosed(early, mq.NotAuthorized)
	for _, s.version = range versions {
		s.expectTurnedAway("an anonymous client", mq.Options{})
	}

	s.Flags = []string{"--allow-anonymous"}
	s.Restart()
	s.command("!RESERVE/~{a}")
	s.session("~").ExpectNothing()
	s.expectTurnedAway("a wrong password", mq.Options{Username: "car1", Password: "wrong"})
}

// The server is reached over loopback all the same: what counts is where it listens.
func TestAnonymousClientsAreNotLetInOffLoopback(t *testing.T) {
	t.Parallel()
	s := ownStage(t, "--mqtt", "0.0.0.0:0")
	s.MQTT = "127.0.0.1" + portOf(t, s.MQTT)
	s.expectTurnedAway("an anonymous client", mq.Options{})
	s.expectTurnedAway("a made-up name", login("anyone"))
}

func TestClientCertificates(t *testing.T) {
	t.Parallel()
	authority := harness.NewAuthority(t)
	s := fleet(ownStage(t, append(authority.ServeFlags(), "--tls-client-ca", authority.File)...))
	for _, address := range []string{"tls://" + s.MQTTS, "wss://" + s.WSS} {
		car := mq.Join(t, address, mq.Options{
			Username: "books", TLS: authority.ClientConfig(authority.Issue("car1").Pair),
		})
		car.Publish("cars/car1/x", "x", 1)
		s.expectRefused(car, "cars/#")

		stranger := mq.Try(t, address, mq.Options{TLS: authority.ClientConfig(authority.Issue("nobody").Pair)})
		equal(t, "a certificate of no principal is refused", stranger.Connack.Failed(), true)

		o := mq.Options{ID: "forged", TLS: authority.ClientConfig(harness.NewAuthority(t).Issue("car1").Pair)}
		if conn, err := mq.Dial(address, o); err == nil {
			_ = conn.SendBytes(o.Encode())
			if ack, err := conn.Receive(); err == nil && !ack.Failed() {
				t.Error("another authority's certificate was let in")
			}
			conn.Close()
		}
	}
}

func TestRESTOverHTTPS(t *testing.T) {
	t.Parallel()
	authority := harness.NewAuthority(t)
	s := ownStage(t, append(authority.ServeFlags(), "--https")...)
	s.HTTPClient = &http.Client{Transport: &http.Transport{TLSClientConfig: authority.ClientConfig()}}
	contains(t, "the address", s.HTTP, "https://")
	s.expectReason("~", "a", "unreserved")
}

// An issuer signs tokens, and serves its keys as an OpenID provider does.
type issuer struct {
	t    *testing.T
	url  string
	key  jose.JSONWebKey
	keys []byte
}

func newIssuer(t *testing.T) *issuer {
	_, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	i := &issuer{t: t, key: jose.JSONWebKey{Key: private, KeyID: "one", Algorithm: string(jose.EdDSA), Use: "sig"}}
	i.keys, err = json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{i.key.Public()}})
	must(t, err)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/keys" {
			_, _ = w.Write(i.keys)
			return
		}
		_ = json.NewEncoder(w).Encode(harness.Object{
			"issuer": "http://" + r.Host, "jwks_uri": "http://" + r.Host + "/keys",
		})
	}))
	t.Cleanup(server.Close)
	i.url = server.URL
	return i
}

// bearer returns the login of car9, with these claims changed.
func (i *issuer) bearer(changed harness.Object) mq.Options {
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.EdDSA, Key: i.key}, nil)
	must(i.t, err)
	token, err := jwt.Signed(signer).Claims(harness.Object{
		"iss": i.url, "aud": "telos", "sub": "car9", "roles": []string{"car"}, "exp": time.Now().Add(time.Hour).Unix(),
	}).Claims(changed).Serialize()
	must(i.t, err)
	return mq.Options{Username: "token", Password: token}
}

func TestJWT(t *testing.T) {
	t.Parallel()
	each(t, []string{"issuer", "file"}, func(t *testing.T, source string) {
		i := newIssuer(t)
		flags := []string{"--jwt-issuer", i.url, "--jwt-audience", "telos"}
		if source == "file" {
			flags = append(flags, "--jwt-jwks", filepath.Join(t.TempDir(), "keys.json"))
			must(t, os.WriteFile(flags[len(flags)-1], i.keys, 0o600))
		}
		s := ownStage(t, flags...)
		s.PutPolicy(fleetPolicy)
		car := s.join(i.bearer(harness.Object{}))
		car.Publish("cars/car9/x", "x", 1)
		equal(t, "the code on another's topic", car.TryPublish(mq.Packet{Topic: "cars/car1/x", QoS: 1}).Code,
			mq.NotAuthorized)

		s.expectTurnedAway("an expired token", i.bearer(harness.Object{"exp": time.Now().Add(-time.Hour).Unix()}))
		s.expectTurnedAway("another audience", i.bearer(harness.Object{"aud": "other"}))
		s.expectTurnedAway("another issuer", i.bearer(harness.Object{"iss": "https://other.example"}))
		s.expectTurnedAway("another key", newIssuer(t).bearer(harness.Object{"iss": i.url}))
		s.expectTurnedAway("no token", mq.Options{})

		// On a busy machine a short token may run out before it is shown.
		var brief *mq.Client
		harness.Eventually(t, "a short token is let in", func() bool {
			brief = s.try(i.bearer(harness.Object{"exp": time.Now().Unix() + 2}))
			return !brief.Connack.Failed()
		})
		equal(t, "the connection ends with its token", brief.AwaitClose().Failed(), true)
	})
}

func TestNoLocalHoldsBackNothingFromAnotherPrincipalWithTheSameClientID(t *testing.T) {
	t.Parallel()
	s := fleet(ownStage(t))
	s.grant("both", "car", "billing")
	owner := s.join(loginTo("both", "id"))
	owner.SubscribeWith(mq.Filter{Filter: "cars/#", QoS: 1, NoLocal: true})
	owner.Publish("cars/both/x", "own", 1)
	owner.Disconnect()
	namesake := s.join(mq.Options{ID: "id", Username: "car1", Password: password})
	namesake.Publish("cars/car1/x", "foreign", 1)
	namesake.Disconnect()
	s.join(loginTo("both", "id")).ExpectOnly("foreign")
}

func TestReusingAClientIDInheritsNothing(t *testing.T) {
	t.Parallel()
	s := fleet(ownStage(t, "--mode", "publish"))
	s.grant("other", "billing")
	car := s.join(login("car1"))
	for name, takeOver := range map[string]func() mq.Options{
		"another principal": func() mq.Options { return loginTo("other", "id") },
		"the same name, made again": func() mq.Options {
			s.Must(http.MethodDelete, "/v1/principals/books", nil)
			s.grant("books", "billing")
			return loginTo("books", "id")
		},
	} {
		owner := s.join(loginTo("books", "id"))
		owner.Subscribe("!AP/cars/HASH{billing}", 1)
		owner.Disconnect()
		car.Publish("cars/car1/x", "queued", 1)
		heir := s.join(takeOver())
		equal(t, "Session Present for "+name, heir.Connack.Present, false)
		car.Publish("cars/car1/x", "live", 1)
		heir.ExpectNothing()
		heir.Disconnect(mq.Int(mq.SessionExpiry, 0))
	}

	car.Command("!RESERVE/cars/car1/HASH{billing}")
	s.Must(http.MethodPut, "/v1/presubscriptions", harness.Object{
		"client": "legacy", "filter": "cars/#", "purpose": "billing", "principal": "books",
	})
	for _, name := range []string{"books", "other"} {
		c := s.join(mq.Options{ID: "legacy", Username: name, Password: password})
		c.Subscribe("cars/#", 1)
		car.Publish("cars/car1/x", "x", 1)
		equal(t, "the presubscription serves "+name, len(c.Drain()) == 1, name == "books")
		c.Disconnect()
	}
}
