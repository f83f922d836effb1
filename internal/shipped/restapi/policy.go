package restapi

import (
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// ReservationView is a reservation in a list.
type ReservationView struct {
	policies.Reservation
	Warnings []string `json:"warnings,omitzero" required:"false"`
}

// Expired reports whether the reservation has ceased to allow anything.
func (r ReservationView) Expired() bool { return hasPassed(r.ExpiresAt) }

func hasPassed(expiry time.Time) bool { return !expiry.IsZero() && !expiry.After(time.Now()) }

// PolicySource is the Rego of a policy.
type PolicySource struct {
	Revision uint64            `json:"revision" doc:"The revision that set this policy."`
	Modules  map[string]string `json:"modules"`
}

// PurposeView is a declared purpose in its place.
type PurposeView struct {
	policies.Declaration
	Parents   []policies.Purpose `json:"parents"`
	Ancestors []policies.Purpose `json:"ancestors"`
}

// SettingsView is the settings in force.
type SettingsView struct {
	Mode              policies.Mode `json:"mode" enum:"subscribe,publish,hybrid"`
	Strict            bool          `json:"strict"`
	ProhibitAncestors bool          `json:"prohibit_ancestors"`
	DeclaredOnly      bool          `json:"declared_only"`
	Revision          uint64        `json:"revision" doc:"The revision in force."`
}

// ChangeView is one entry of the change log.
type ChangeView struct {
	Revision     uint64    `json:"revision"`
	Seq          int       `json:"seq" doc:"The place among the entries of one revision."`
	Time         time.Time `json:"time"`
	Author       string    `json:"author"`
	AuthorClient string    `json:"author_client,omitempty" doc:"The MQTT client id that sent it."`
	Via          string    `json:"via" enum:"rest,mqtt,startup"`
	policies.Change
	Scope       string            `json:"scope,omitempty"`        // of a token
	Filters     []policies.Filter `json:"filters,omitempty"`      // of a token
	Since       uint64            `json:"since,omitempty"`        // the revision that created a principal
	NewPassword bool              `json:"new_password,omitempty"` // a principal's password was set or removed
	Modules     []string          `json:"modules,omitempty" doc:"The names of a policy's files."`
	Hash        string            `json:"hash"`
}
