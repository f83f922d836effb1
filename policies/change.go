package policies

import "time"

// Terms are the allowed and prohibited purposes of a reservation or of one message.
type Terms struct {
	Allow    []Purpose `json:"allow"`
	Prohibit []Purpose `json:"prohibit"`
}

// Reservation ties Terms to a topic filter.
type Reservation struct {
	Filter Filter `json:"filter"`
	Terms
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	Note      string    `json:"note,omitempty"`
	Revision  uint64    `json:"revision"`
}

// Change returns the change that makes r.
func (r Reservation) Change() Change {
	return Change{
		Kind: Reserve, Filter: r.Filter, Allow: r.Allow, Prohibit: r.Prohibit, ExpiresAt: r.ExpiresAt, Note: r.Note,
	}
}

// Withdrawal is a prohibition that outlives the reservation on its filter.
type Withdrawal struct {
	Filter   Filter    `json:"filter"`
	Purposes []Purpose `json:"purposes"`
	Revision uint64    `json:"revision"`
	// Note is the latest that was given. The change log has them all.
	Note string `json:"note,omitempty"`
}

// Presubscription gives a purpose to a client's plain subscription.
type Presubscription struct {
	Client  string  `json:"client"`
	Filter  Filter  `json:"filter"`
	Purpose Purpose `json:"purpose"`
	// Principal is who it belongs to. If empty it serves whoever has the
	// client id, provided that they may claim Purpose in their own right.
	Principal string `json:"principal,omitempty"`
	Revision  uint64 `json:"revision"`
}

// ChangeKind names what a Change does. The values are stored in the change log.
type ChangeKind string

// The kinds of change, with the fields of Change that each reads.
const (
	Reserve         ChangeKind = "reserve"          // Filter, Allow, Prohibit, ExpiresAt, Note
	Unreserve       ChangeKind = "unreserve"        // Filter
	Withdraw        ChangeKind = "withdraw"         // Filter, Purposes, Note; adds to those withdrawn there
	Lift            ChangeKind = "lift"             // Filter, Purposes; all of them if none is listed
	Presubscribe    ChangeKind = "presubscribe"     // Client, Filter, Purpose, Principal
	Unpresubscribe  ChangeKind = "unpresubscribe"   // Client, Filter
	SetPolicy       ChangeKind = "policy"           // Policy
	SetSetting      ChangeKind = "setting"          // Key, Value
	PutPrincipal    ChangeKind = "principal"        // Principal, Roles
	DeletePrincipal ChangeKind = "delete_principal" // Principal
	Import          ChangeKind = "import"           // Batch; readers of the log see a Reserve for each of its rows
	// Clear drops reservations, withdrawals, presubscriptions and subscriptions.
	Clear  ChangeKind = "clear"
	Mark   ChangeKind = "mark"   // asks the control plane to remember the reservations
	Reload ChangeKind = "reload" // asks it to merge the remembered ones back
)

// Change is one step from a snapshot to the next. It never holds a secret.
type Change struct {
	Kind      ChangeKind `json:"kind"`
	Filter    Filter     `json:"filter,omitempty"`
	Allow     []Purpose  `json:"allow,omitempty"`
	Prohibit  []Purpose  `json:"prohibit,omitempty"`
	ExpiresAt time.Time  `json:"expires_at,omitzero"`
	Note      string     `json:"note,omitempty"`
	Purposes  []Purpose  `json:"purposes,omitempty"`
	Client    string     `json:"client,omitempty"`
	Purpose   Purpose    `json:"purpose,omitempty"`
	Principal string     `json:"principal,omitempty"`
	Roles     []string   `json:"roles,omitempty"`
	Key       string     `json:"key,omitempty"`
	Value     string     `json:"value,omitempty"`
	Policy    *Policy    `json:"policy,omitempty"`
	Batch     *Batch     `json:"-"`
	// Revision, if set, is the revision that the new reservation or other object gets. Objects of many revisions
	// can then be loaded from the database in one Apply.
	Revision uint64 `json:"-"`
}

// Receipt is the answer to a change that is stored and in force.
type Receipt struct {
	Revision uint64   `json:"revision"`
	Warnings []string `json:"warnings"`
}
