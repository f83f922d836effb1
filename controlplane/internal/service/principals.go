package service

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/controlplane/internal/input"
	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// mostPasswordBytes is what MQTT can carry.
const mostPasswordBytes = 65535

// Named names a principal or a token in a path.
type Named struct {
	Name string `json:"-" path:"name"`
}

// NewPrincipal is an account for MQTT clients.
type NewPrincipal struct {
	Named
	Password *string  `json:"password,omitempty" doc:"Left out, the password stays; empty, there is none."`
	Roles    []string `json:"roles,omitempty" doc:"All of its roles."`
}

// principalVersion gives the revision of the last change to a principal. Accounts do not show the changes that are
// waiting in the same commit, so any such change to a principal counts as a change to this one.
func (s *Service) principalVersion(name string) func(*ledger.State) uint64 {
	return func(state *ledger.State) uint64 {
		if _, ok := state.Principal(name); !ok {
			return 0
		}
		if state.PrincipalsRevision > s.Ledger.State().Revision() {
			return state.PrincipalsRevision
		}
		account, _ := s.Ledger.Account(name)
		return account.Revision
	}
}

// PutPrincipal makes or replaces a principal.
func (s *Service) PutPrincipal(ctx context.Context, w Write, in NewPrincipal) (result Result, err error) {
	if err := cmp.Or(input.CheckName("name", in.Name), input.CheckRoles(in.Roles)); err != nil {
		return result, err
	}
	record := store.Record{
		Change:      policies.Change{Kind: policies.PutPrincipal, Principal: in.Name, Roles: in.Roles},
		NewPassword: in.Password != nil,
	}
	switch {
	case in.Password == nil || *in.Password == "":
	case len(*in.Password) > mostPasswordBytes:
		return result, input.Invalid("password", "a password is at most %d bytes", mostPasswordBytes)
	default:
		record.Secret, err = s.Logins.Hash(ctx, *in.Password)
		if err != nil {
			return result, err
		}
	}
	old, _ := s.Ledger.State().Principal(in.Name)
	result, err = s.write(ctx, w, proposal{records: []store.Record{record}, version: s.principalVersion(in.Name)})
	if err == nil && !w.DryRun && record.NewPassword {
		s.Logins.PasswordChanged(in.Name)
	}
	if in.Roles == nil && len(old.Roles) > 0 {
		result.warn("roles was left out, so the principal no longer has %s", strings.Join(old.Roles, ", "))
	}
	result.warnOfWildNames(in.Name)
	return result, err
}

func (r *Result) warnOfWildNames(names ...string) {
	switch i := slices.IndexFunc(names, func(name string) bool { return strings.ContainsAny(name, "/+#") }); {
	case i >= 0 && len(names) == 1:
		r.warn("the name holds /, + or #, so grants with {username} give it nothing")
	case i >= 0:
		r.warn("names such as %.120q hold /, + or #, so grants with {username} give them nothing", names[i])
	}
}

func noPrincipal(name string) error {
	return policies.Refuse(policies.NotFound, "there is no principal %.120q", name).At("name")
}

// DeletePrincipal removes a principal, and its presubscriptions lest a namesake inherit them.
func (s *Service) DeletePrincipal(ctx context.Context, w Write, in Named) (Result, error) {
	c := policies.Change{Kind: policies.DeletePrincipal, Principal: in.Name}
	result, err := s.write(ctx, w, proposal{records: one(c), version: s.principalVersion(in.Name),
		finish: func(state *ledger.State) ([]store.Record, error) {
			if _, ok := state.Principal(in.Name); !ok {
				return nil, noPrincipal(in.Name)
			}
			records := one(c)
			for p := range state.Presubscriptions() {
				if p.Principal == in.Name {
					records = append(records, one(policies.Change{
						Kind: policies.Unpresubscribe, Client: p.Client, Filter: p.Filter,
					})...)
				}
			}
			return records, nil
		}})
	if err == nil && !w.DryRun {
		s.Logins.PasswordChanged(in.Name)
	}
	return result, err
}

func (s *Service) viewOf(p policies.Principal) PrincipalView {
	account, _ := s.Ledger.Account(p.Name)
	return PrincipalView{Principal: p, HasPassword: account.Hash != "", Revision: account.Revision}
}

// Principal returns one principal.
func (s *Service) Principal(state *ledger.State, in Named) (PrincipalView, error) {
	p, ok := state.Principal(in.Name)
	if !ok {
		return PrincipalView{}, noPrincipal(in.Name)
	}
	return s.viewOf(p), nil
}

// PrincipalQuery narrows a list of principals.
type PrincipalQuery struct {
	Search
	Paging
}

// Principals lists principals by name.
func (s *Service) Principals(state *ledger.State, q PrincipalQuery) (Page[PrincipalView], error) {
	page, err := pageOf(q.Paging, state.Principals(), func(p policies.Principal) string { return p.Name },
		func(p policies.Principal) bool { return q.finds(nil, p.Name) })
	return mapPage(page, s.viewOf), err
}
