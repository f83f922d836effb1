package identity

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/telos-mqtt/telos/policies"
)

// clockSkew is how far the issuer's clock may run ahead. Expiry gets no such grace.
const clockSkew = time.Minute

// Shared-secret algorithms are left out: with them, whoever can check a token can make one.
var algorithms = []jose.SignatureAlgorithm{
	jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512, jose.ES256, jose.ES384, jose.ES512, jose.EdDSA,
}

// JWTConfig is described where the control plane exports it.
type JWTConfig struct {
	JWKS, Issuer, Audience, NameClaim, RolesClaim string
}

// JWT checks tokens that clients send as their password.
type JWT struct {
	config JWTConfig
	keys   *keySource
}

// NewJWT returns nil if config names no keys. A file is read at once and must be
// good; a server is asked at the first login, so that it need not be up now.
func NewJWT(ctx context.Context, config JWTConfig, log *slog.Logger) (*JWT, error) {
	if config.JWKS == "" && config.Issuer == "" {
		if config.Audience != "" {
			return nil, errors.New("--jwt-audience needs --jwt-jwks or --jwt-issuer")
		}
		return nil, nil
	}
	if config.Audience == "" {
		log.Warn("without --jwt-audience, tokens that the issuer made for other services are accepted too")
	}
	config.NameClaim, config.RolesClaim = cmp.Or(config.NameClaim, "sub"), cmp.Or(config.RolesClaim, "roles")
	keys, err := newKeySource(ctx, config, log)
	if err != nil {
		return nil, err
	}
	return &JWT{config, keys}, nil
}

func looksLikeJWT(password []byte) bool {
	return bytes.HasPrefix(password, []byte("ey")) && bytes.Count(password, []byte(".")) == 2
}

func badToken(why string) error {
	return policies.Refuse(policies.Unauthenticated, "the token %s", why)
}

func (j *JWT) verify(ctx context.Context, raw string) (policies.Identity, error) {
	token, err := jwt.ParseSigned(raw, algorithms)
	if err != nil {
		return policies.Identity{}, badToken("is not a JWT signed with RSA, ECDSA or Ed25519")
	}
	keys, err := j.keys.find(ctx, token.Headers[0].KeyID)
	if err != nil {
		return policies.Identity{}, err
	}
	var (
		standard jwt.Claims
		all      map[string]any
	)
	if !slices.ContainsFunc(keys, func(key jose.JSONWebKey) bool { return token.Claims(key, &standard, &all) == nil }) {
		return policies.Identity{}, badToken("is malformed, or not signed by a known key")
	}
	name, _ := claim(all, j.config.NameClaim).(string)
	switch now := time.Now(); {
	case standard.Expiry == nil:
		err = badToken("has no exp claim")
	case !now.Before(standard.Expiry.Time()):
		err = badToken("has expired")
	case standard.NotBefore.Time().After(now.Add(clockSkew)):
		err = badToken("is not valid yet")
	case j.config.Issuer != "" && !sameIssuer(standard.Issuer, j.config.Issuer):
		err = badToken("is from another issuer")
	case j.config.Audience != "" && !standard.Audience.Contains(j.config.Audience):
		err = badToken("is for another audience")
	case name == "" || strings.ContainsRune(name, 0):
		err = badToken("has no name in its claim " + j.config.NameClaim)
	}
	return policies.Identity{Principal: name, Roles: words(claim(all, j.config.RolesClaim)), Expires: standard.Expiry.Time()}, err
}

func sameIssuer(a, b string) bool { return strings.TrimSuffix(a, "/") == strings.TrimSuffix(b, "/") }

// claim finds a claim by its name or, failing that, by a path such as realm_access.roles.
func claim(claims map[string]any, name string) any {
	if value, ok := claims[name]; ok {
		return value
	}
	outer, rest, _ := strings.Cut(name, ".")
	if inner, ok := claims[outer].(map[string]any); ok {
		return claim(inner, rest)
	}
	return nil
}

// words reads a list of strings, or one string that spaces divide as in OAuth's scope.
func words(value any) (list []string) {
	switch value := value.(type) {
	case string:
		return strings.Fields(value)
	case []any:
		for _, item := range value {
			if word, ok := item.(string); ok {
				list = append(list, word)
			}
		}
	}
	return list
}
