package service

import (
	"context"
	"maps"
	"regexp"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/identity"
	"github.com/telos-mqtt/telos/controlplane/internal/input"
	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

const (
	mostTokens       = 10_000
	mostTokenFilters = 256
)

var tokenName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// NewToken asks for a REST token.
type NewToken struct {
	Name      string     `json:"name" doc:"The author of its changes."`
	Scope     string     `json:"scope" enum:"admin,reservations,auditor,bundle"`
	Filters   []string   `json:"filters,omitempty" doc:"For the scope reservations: where it may reserve and withdraw."`
	ExpiresAt *time.Time `json:"expires_at,omitempty"`
}

func (t NewToken) record() (r store.Record, err error) {
	scopes := []identity.Scope{
		identity.ScopeAdmin, identity.ScopeReservations, identity.ScopeAuditor, identity.ScopeBundle,
	}
	switch scope := identity.Scope(t.Scope); {
	case !tokenName.MatchString(t.Name) || t.Name == identity.AdminName:
		return r, input.Invalid("name", "name must be 1 to 64 letters, digits, dots, dashes and underscores, begin "+
			"with one of the first two, and not be %q", identity.AdminName)
	case !slices.Contains(scopes, scope):
		return r, input.Invalid("scope", "scope must be one of %v", scopes)
	case (scope == identity.ScopeReservations) != (len(t.Filters) > 0) || len(t.Filters) > mostTokenFilters:
		return r, input.Invalid("filters", "the scope reservations takes 1 to %d filters, and other scopes take none",
			mostTokenFilters)
	case t.ExpiresAt != nil && t.ExpiresAt.Before(time.Now()):
		return r, input.Invalid("expires_at", "expires_at is in the past")
	}
	r = store.Record{Change: policies.Change{Kind: store.CreateToken, Key: t.Name}, Scope: t.Scope}
	for _, text := range t.Filters {
		filter, err := input.Filter("filters", text)
		if err != nil {
			return r, err
		}
		r.Filters = append(r.Filters, filter)
	}
	r.ExpiresAt, err = input.Expiry(t.ExpiresAt)
	return r, err
}

func tokenVersion(name string) func(*ledger.State) uint64 {
	return func(state *ledger.State) uint64 { return state.Tokens[name].Revision }
}

// CreateToken makes a token. Only its hash is kept.
func (s *Service) CreateToken(ctx context.Context, w Write, in NewToken) (Result, error) {
	record, err := in.record()
	if err != nil {
		return Result{}, err
	}
	var token string
	token, record.Secret = identity.NewToken(in.Name)
	records := []store.Record{record}
	result, err := s.write(ctx, w, proposal{records: records, version: tokenVersion(in.Name),
		finish: func(state *ledger.State) ([]store.Record, error) {
			if _, taken := state.Tokens[in.Name]; taken {
				return nil, policies.Refuse(policies.Conflict,
					"there is a token %q already; revoke it, or choose another name", in.Name).At("name")
			}
			if len(state.Tokens) >= mostTokens {
				return nil, input.Invalid("name", "there are %d tokens, which is the limit; revoke one", mostTokens)
			}
			return records, nil
		}})
	if !w.DryRun {
		result.Token = token
	}
	return result, err
}

// RevokeToken ends a token at once.
func (s *Service) RevokeToken(ctx context.Context, w Write, in Named) (Result, error) {
	missing := policies.Refuse(policies.NotFound, "there is no token %.120q", in.Name).At("name")
	return s.remove(ctx, w, policies.Change{Kind: store.RevokeToken, Key: in.Name}, tokenVersion(in.Name), missing)
}

// Tokens lists tokens by name.
func (s *Service) Tokens(state *ledger.State, p Paging) (Page[TokenView], error) {
	page, err := pageOf(p, maps.Values(state.Tokens), func(r store.Record) string { return r.Key }, nil)
	return mapPage(page, func(r store.Record) TokenView {
		return TokenView{Name: r.Key, Scope: r.Scope, Filters: r.Filters, ExpiresAt: r.ExpiresAt, Revision: r.Revision}
	}), err
}
