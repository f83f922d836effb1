package controlplane_test

import (
	"maps"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/telos-mqtt/telos/controlplane"
	"github.com/telos-mqtt/telos/policies"
)

// trusting starts a site that takes the tokens of key.
func trusting(t *testing.T, key jose.JSONWebKey, config controlplane.JWTConfig) *site {
	config.JWKS = filepath.Join(t.TempDir(), "jwks.json")
	must(t, os.WriteFile(config.JWKS, []byte(jwks(key)), 0o600))
	return start(t, controlplane.Config{JWT: config})
}

func tokenWith(t *testing.T, key jose.JSONWebKey, more claims) string {
	all := claims{"sub": "app", "exp": time.Now().Add(time.Hour).Unix()}
	maps.Copy(all, more)
	return sign(t, key, all)
}

func TestAStoredPasswordMayLookLikeAToken(t *testing.T) {
	t.Parallel()
	s := trusting(t, newKey(t, "1"), controlplane.JWTConfig{})
	for _, password := range []string{"eye.of.tiger", "eyJ.a.b", tokenWith(t, newKey(t, "other"), nil)} {
		s.do("PUT /v1/principals/rocky", toJSON(claims{"password": password}))
		equal(t, "the principal", s.login("rocky", password).Principal, "rocky")
	}
	s.loginFails(credentials("rocky", "eye.of.lion"), policies.Unauthenticated, "password is wrong")
}

func TestATokenWithoutAnAudienceIsForItsClient(t *testing.T) {
	t.Parallel()
	key := newKey(t, "1")
	s := trusting(t, key, controlplane.JWTConfig{Audience: "telos"})
	equal(t, "the principal", s.login("", tokenWith(t, key, claims{"client_id": "telos"})).Principal, "app")
	for _, wrong := range []claims{
		nil, {"client_id": "other"}, {"client_id": "telos", "aud": "other"}, {"client_id": []string{"telos"}},
	} {
		s.loginFails(credentials("", tokenWith(t, key, wrong)), policies.Unauthenticated, "another audience")
	}
}

func TestRolesAreFoundWhereProvidersPutThem(t *testing.T) {
	t.Parallel()
	key, car := newKey(t, "1"), []string{"car"}
	token := tokenWith(t, key, claims{
		"resource_access": claims{
			"mqtt.example.com": claims{"roles": car}, "mqtt": claims{"roles": []string{"other"}},
		},
		"https://example.com/app": claims{"roles": car},
		"urn:zitadel:roles":       claims{"car": claims{"1": "example.com"}},
		"flags":                   claims{"car": true, "admin": false, "operator": nil, "billing": "no"},
	})
	for path, want := range map[string][]string{
		"resource_access.mqtt.example.com.roles": car, "resource_access.mqtt.example.com": car,
		"https://example.com/app.roles": car, "urn:zitadel:roles": car, "flags": car,
		"resource_access": nil, "resource_access.absent.roles": nil,
	} {
		equal(t, path, trusting(t, key, controlplane.JWTConfig{RolesClaim: path}).login("", token).Roles, want)
	}
}

func TestANewKeyIsFoundUnderNoIDAndUnderAnOldOne(t *testing.T) {
	t.Parallel()
	for _, id := range []string{"", "reused"} {
		old, next := newKey(t, id), newKey(t, id)
		s := trusting(t, old, controlplane.JWTConfig{})
		s.login("", tokenWith(t, old, nil))
		must(t, os.WriteFile(s.config.JWT.JWKS, []byte(jwks(next)), 0o600))
		equal(t, "the principal", s.login("", tokenWith(t, next, nil)).Principal, "app")
	}
}
