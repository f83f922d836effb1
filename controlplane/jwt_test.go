package controlplane_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/telos-mqtt/telos/controlplane"
	"github.com/telos-mqtt/telos/policies"
)

type claims = map[string]any

func newKey(t *testing.T, id string) jose.JSONWebKey {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	return jose.JSONWebKey{Key: key, KeyID: id, Algorithm: "ES256"}
}

func jwks(key jose.JSONWebKey) string {
	return `{"keys":[{"kty":"future"},` + toJSON(key.Public()) + `]}`
}

func sign(t *testing.T, key jose.JSONWebKey, c claims) string {
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.SignatureAlgorithm(key.Algorithm), Key: key}, nil)
	must(t, err)
	token, err := jwt.Signed(signer).Claims(c).Serialize()
	must(t, err)
	return token
}

func TestJWTsAreCheckedAgainstAKeyFile(t *testing.T) {
	key, path := newKey(t, "1"), filepath.Join(t.TempDir(), "jwks.json")
	config := controlplane.Config{JWT: controlplane.JWTConfig{
		JWKS: path, Issuer: "idp", Audience: "telos", RolesClaim: "realm_access.roles",
	}}
	must(t, os.WriteFile(path, []byte(`{"keys":[]}`), 0o600))
	openFails(t, config, "no public signing key")
	must(t, os.WriteFile(path, []byte(jwks(key)), 0o600))
	s := start(t, config)
	equal(t, "anonymous may connect", s.Snapshot().Rights(s.login("", ""), "c").MayConnect(), false)

	end := time.Now().Add(time.Hour).Truncate(time.Second)
	good := claims{
		"iss": "idp", "aud": []string{"x", "telos"}, "sub": "car1", "exp": end.Unix(),
		"realm_access": claims{"roles": []string{"car"}},
	}
	with := func(name string, value any) claims {
		c := maps.Clone(good)
		c[name] = value
		return c
	}
	encode := base64.RawURLEncoding.EncodeToString
	for token, says := range map[string]string{
		sign(t, key, with("exp", time.Now().Unix()-1)):                              "expired",
		sign(t, key, with("exp", nil)):                                              "no exp",
		sign(t, key, with("nbf", end.Unix())):                                       "not valid yet",
		sign(t, key, with("iss", "other")):                                          "another issuer",
		sign(t, key, with("aud", "other")):                                          "another audience",
		sign(t, key, with("sub", "")):                                               "no name",
		sign(t, newKey(t, "1"), good):                                               "known key",
		sign(t, jose.JSONWebKey{Key: []byte(jwks(key)), Algorithm: "HS256"}, good):  "RSA, ECDSA or Ed25519",
		encode([]byte(`{"alg":"none"}`)) + "." + encode([]byte(toJSON(good))) + ".": "RSA, ECDSA or Ed25519",
	} {
		s.loginFails(credentials("jwt", token), policies.Unauthenticated, says)
	}
	eventually(t, "bad tokens are throttled", func() bool {
		_, err := s.Authenticate(t.Context(), credentials("jwt", "eyJ.a.b"))
		return err.(*policies.Refusal).Kind == policies.OverLimit //nolint:errorlint // it must not be wrapped
	})
	equal(t, "identity", s.login("jwt", sign(t, key, good)), policies.Identity{
		Principal: "car1", Roles: []string{"car"}, Expires: end, Local: true,
	})
	s.do("PUT /v1/principals/car1", `{}`)
	equal(t, "tie to the stored principal", s.login("", sign(t, key, good)).Since, 2)
}

func TestKeysAreDiscoveredAndFollowRotation(t *testing.T) {
	var published atomic.Pointer[jose.JSONWebKey]
	issuer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch key := published.Load(); {
		case key == nil:
			w.WriteHeader(http.StatusBadGateway)
		case r.URL.Path == "/.well-known/openid-configuration":
			fmt.Fprintf(w, `{"issuer":"http://%s/","jwks_uri":"http://%[1]s/keys"}`, r.Host)
		default:
			fmt.Fprint(w, jwks(*key))
		}
	}))
	defer issuer.Close()
	s := start(t, controlplane.Config{JWT: controlplane.JWTConfig{Issuer: issuer.URL}})
	c := claims{
		"iss": issuer.URL + "/", "sub": "app", "exp": time.Now().Add(time.Hour).Unix(), "roles": "billing research",
	}
	first, second := newKey(t, "1"), newKey(t, "2")

	s.loginFails(credentials("", sign(t, first, c)), policies.Unavailable, "cannot be fetched")
	published.Store(&first)
	equal(t, "roles", s.login("", sign(t, first, c)).Roles, []string{"billing", "research"})
	published.Store(&second)
	s.login("", sign(t, second, c))
	s.loginFails(credentials("", sign(t, first, c)), policies.Unauthenticated, "known key")
	issuer.Close()
	s.login("", sign(t, second, c))
}
