package identity

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/telos-mqtt/telos/policies"
)

// clockSkew is how far the issuer's clock may run ahead. Expiry gets no such grace.
const clockSkew = time.Minute

// Shared-secret algorithms are left out: with them, whoever can check a token can make one.
var algorithms = []jose.SignatureAlgorithm{
	jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512, jose.ES256, jose.ES384,
	jose.ES512, jose.EdDSA,
}

// JWTConfig is described where the control plane exports it.
type JWTConfig struct {
	JWKS, Issuer, Audience, NameClaim, RolesClaim string
}

// JWT checks tokens that clients send as their password.
type JWT struct {
	config        JWTConfig
	keys          *keySource
	warnOfNoRoles func()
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
	return &JWT{config, keys, sync.OnceFunc(func() {
		log.Warn("a JWT has no roles where --jwt-roles-claim points; this is said only once", "claim",
			config.RolesClaim)
	})}, nil
}

// looksLikeJWT reports whether password has three parts, of which the first is a header that names an algorithm.
func looksLikeJWT(password []byte) bool {
	if bytes.Count(password, []byte(".")) != 2 {
		return false
	}
	encoded, _, _ := bytes.Cut(password, []byte("."))
	var header struct{ Alg string }
	text, err := base64.RawURLEncoding.AppendDecode(nil, bytes.TrimRight(encoded, "="))
	return err == nil && json.Unmarshal(text, &header) == nil && header.Alg != ""
}

func badToken(why string) error {
	return policies.Refuse(policies.Unauthenticated, "the token %s", why)
}

// signedClaims are those of a token that the issuer has signed.
type signedClaims struct {
	standard jwt.Claims
	all      map[string]any
}

func (j *JWT) open(ctx context.Context, raw string) (c signedClaims, err error) {
	token, err := jwt.ParseSigned(raw, algorithms)
	if err != nil {
		return c, badToken("is not a JWT signed with RSA, ECDSA or Ed25519")
	}
	signed, err := j.keys.anySigned(ctx, token.Headers[0].KeyID, func(key jose.JSONWebKey) bool {
		return token.Claims(key, &c.standard, &c.all) == nil
	})
	if err == nil && !signed {
		err = badToken("is malformed, or not signed by a known key")
	}
	return c, err
}

// isFor goes by aud. Only a token without one, as Cognito's access tokens are, is for the client that it was issued to.
func (c signedClaims) isFor(audience string) bool {
	if len(c.standard.Audience) == 0 {
		return c.all["client_id"] == audience
	}
	return c.standard.Audience.Contains(audience)
}

func (j *JWT) identify(c signedClaims) (_ policies.Identity, err error) {
	standard, all := c.standard, c.all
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
	case j.config.Audience != "" && !c.isFor(j.config.Audience):
		err = badToken("is for another audience")
	case name == "" || strings.ContainsRune(name, 0):
		err = badToken("has no name in its claim " + j.config.NameClaim)
	}
	roles := rolesIn(claim(all, j.config.RolesClaim))
	if err == nil && len(roles) == 0 {
		j.warnOfNoRoles()
	}
	return policies.Identity{Principal: name, Roles: roles, Expires: standard.Expiry.Time()}, err
}

func sameIssuer(a, b string) bool { return strings.TrimSuffix(a, "/") == strings.TrimSuffix(b, "/") }
