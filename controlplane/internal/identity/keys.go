package identity

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/telos-mqtt/telos/internal/shipped/textfile"
	"github.com/telos-mqtt/telos/policies"
)

const (
	keysMaxAge   = 5 * time.Minute // a key that was withdrawn works for about this long
	keysMinAge   = time.Second     // tokens with unknown keys cannot cause more fetches than this
	fetchTimeout = 5 * time.Second
	mostKeyBytes = 1 << 20
)

// keySource caches an issuer's public keys. While the issuer cannot be reached, the last keys stay in use.
type keySource struct {
	jwks, issuer string
	log          *slog.Logger

	mu       sync.Mutex // guards the fields below; not held during a fetch
	keys     []jose.JSONWebKey
	tried    time.Time
	failed   bool
	fetching chan struct{} // closed when the fetch under way ends; nil if there is none
}

func newKeySource(ctx context.Context, config JWTConfig, log *slog.Logger) (*keySource, error) {
	k := &keySource{jwks: config.JWKS, issuer: config.Issuer, log: log}
	switch {
	case k.jwks == "" && !isURL(k.issuer):
		return nil, fmt.Errorf("--jwt-issuer %q is not a URL, so --jwt-jwks must say where its keys are", k.issuer)
	case k.jwks == "" || isURL(k.jwks):
		return k, nil
	}
	keys, err := k.fetch(ctx)
	if err != nil {
		return nil, fmt.Errorf("--jwt-jwks %s: %w", k.jwks, err)
	}
	k.keys, k.tried = keys, time.Now()
	return k, nil
}

func isURL(s string) bool { return strings.HasPrefix(s, "https://") || strings.HasPrefix(s, "http://") }

// anySigned reports whether signed holds for a key that a token with this key id may be signed with.
// Before it says no it reads the keys again, since a new key may come under an old id, or under none.
func (k *keySource) anySigned(ctx context.Context, id string, signed func(jose.JSONWebKey) bool) (bool, error) {
	if slices.ContainsFunc(k.cached(id), signed) {
		return true, nil
	}
	k.mu.Lock()
	fetched := k.refreshSoon()
	k.mu.Unlock()
	select {
	case <-fetched:
	case <-ctx.Done():
	}
	k.mu.Lock()
	keys, failed := k.matching(id), k.failed || ctx.Err() != nil
	k.mu.Unlock()
	found := slices.ContainsFunc(keys, signed)
	if !found && failed {
		return false, policies.Refuse(policies.Unavailable,
			"the keys of the token's issuer cannot be fetched; try again later")
	}
	return found, nil
}

// cached returns the matching keys, unless they are too old. They do not age while the issuer is down.
func (k *keySource) cached(id string) []jose.JSONWebKey {
	k.mu.Lock()
	defer k.mu.Unlock()
	switch age := time.Since(k.tried); {
	case k.failed && age > fetchTimeout:
		k.refreshSoon()
	case !k.failed && age > keysMaxAge:
		return nil
	}
	return k.matching(id)
}

// refreshSoon returns a channel that is closed after the next fetch. mu must be held.
func (k *keySource) refreshSoon() <-chan struct{} {
	if k.fetching == nil {
		k.fetching = make(chan struct{})
		time.AfterFunc(keysMinAge-time.Since(k.tried), k.refresh)
	}
	return k.fetching
}

func (k *keySource) matching(id string) []jose.JSONWebKey {
	return slices.DeleteFunc(slices.Clone(k.keys), func(key jose.JSONWebKey) bool {
		return id != "" && key.KeyID != "" && key.KeyID != id
	})
}

func (k *keySource) refresh() {
	ctx, cancel := context.WithTimeout(context.Background(), fetchTimeout)
	defer cancel()
	keys, err := k.fetch(ctx)
	k.mu.Lock()
	defer k.mu.Unlock()
	if err == nil {
		k.keys = keys
	} else if !k.failed {
		k.log.Error("the keys for JWT logins cannot be fetched", "error", err)
	}
	close(k.fetching)
	k.tried, k.failed, k.fetching = time.Now(), err != nil, nil
}

func (k *keySource) fetch(ctx context.Context) ([]jose.JSONWebKey, error) {
	where := k.jwks
	if where == "" {
		var provider struct {
			Issuer string `json:"issuer"`
			JWKS   string `json:"jwks_uri"`
		}
		if err := readJSON(ctx, strings.TrimSuffix(k.issuer, "/")+"/.well-known/openid-configuration",
			&provider); err != nil {
			return nil, err
		}
		where = provider.JWKS
		if !sameIssuer(provider.Issuer, k.issuer) || !isURL(where) {
			return nil, fmt.Errorf("discovery at %s gives the issuer %q and the jwks_uri %q", k.issuer,
				provider.Issuer, where)
		}
	}
	var set struct {
		Keys []json.RawMessage `json:"keys"`
	}
	if err := readJSON(ctx, where, &set); err != nil {
		return nil, err
	}
	var keys []jose.JSONWebKey
	for _, raw := range set.Keys {
		// A set may hold keys of kinds that are of no use here.
		var key jose.JSONWebKey
		if key.UnmarshalJSON(raw) == nil && key.Use != "enc" {
			if public := key.Public(); public.Valid() {
				keys = append(keys, public)
			}
		}
	}
	if len(keys) == 0 && (set.Keys == nil || k.tried.IsZero()) {
		return nil, errors.New(`no public signing key was found; a JWKS is {"keys": [...]}`)
	}
	return keys, nil
}

func readJSON(ctx context.Context, where string, into any) error {
	source, err := open(ctx, where)
	if err != nil {
		return err
	}
	defer source.Close()
	data, err := io.ReadAll(io.LimitReader(source, mostKeyBytes))
	if err != nil {
		return err
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return err
	}
	if err := json.Unmarshal([]byte(text), into); err != nil {
		return fmt.Errorf("%s is not JSON of at most %d bytes: %w", where, mostKeyBytes, err)
	}
	return nil
}

func open(ctx context.Context, where string) (io.ReadCloser, error) {
	if !isURL(where) {
		return os.Open(where)
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, where, nil)
	if err != nil {
		return nil, err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	if response.StatusCode != http.StatusOK {
		response.Body.Close()
		return nil, fmt.Errorf("%s answers %s", where, response.Status)
	}
	return response.Body, nil
}
