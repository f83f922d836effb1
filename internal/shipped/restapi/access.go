package restapi

import (
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// Caller is the bearer of a REST token.
type Caller struct {
	Name    string            `json:"name"`
	Scope   string            `json:"scope"`
	Filters []policies.Filter `json:"filters,omitempty"`
}

// IsAdmin reports whether the caller may change everything.
func (c Caller) IsAdmin() bool { return c.Scope == "admin" }

// MayReserve reports whether the caller may change reservations and withdrawals.
func (c Caller) MayReserve() bool { return c.IsAdmin() || c.Scope == "reservations" }

// MayAudit reports whether the caller may read more than reservations and purposes.
func (c Caller) MayAudit() bool { return c.IsAdmin() || c.Scope == "auditor" }

// TokenView is a token without its secret.
type TokenView struct {
	Name      string            `json:"name"`
	Scope     string            `json:"scope"`
	Filters   []policies.Filter `json:"filters,omitempty"`
	ExpiresAt time.Time         `json:"expires_at,omitzero"`
	Revision  uint64            `json:"revision"`
}

// Expired reports whether the token has ceased to work.
func (t TokenView) Expired() bool { return hasPassed(t.ExpiresAt) }

// PrincipalView is a principal without its secret.
type PrincipalView struct {
	policies.Principal
	HasPassword bool   `json:"has_password"`
	Revision    uint64 `json:"revision"`
}

// RoleView is a role with its name.
type RoleView struct {
	Name string `json:"name"`
	policies.Role
}
