package api

import (
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// Page is part of a list.
type Page[T any] struct {
	Items    []T
	Next     string
	Warnings []string
}

// Caller is the bearer of a token.
type Caller struct {
	Name, Scope string
	Filters     []string
}

// IsAdmin reports whether the caller may change everything.
func (c Caller) IsAdmin() bool { return c.Scope == "admin" }

// MayReserve reports whether the caller may change reservations and withdrawals.
func (c Caller) MayReserve() bool { return c.IsAdmin() || c.Scope == "reservations" }

// MayAudit reports whether the caller may read beyond reservations and purposes.
func (c Caller) MayAudit() bool { return c.IsAdmin() || c.Scope == "auditor" }

// Status counts what a server holds.
type Status struct {
	policies.Counts
	Revision                      uint64
	Purposes, Sessions, Connected int
}

// Result is the answer to a write.
type Result struct {
	policies.Receipt
	Impact []Impact
	Token  string
}

// Impact is what a write would do to one subscription.
type Impact struct {
	Client, Filter, Purpose string
	Before, After           policies.Reach
	Gains, Loses            bool
	GainedTopic             string `json:"gained_topic"`
	LostTopic               string `json:"lost_topic"`
}

// Reservation is one with what its author may not expect of it.
type Reservation struct {
	policies.Reservation
	Warnings []string
}

// Expired reports whether it has ceased to allow anything.
func (r Reservation) Expired() bool { return past(r.ExpiresAt) }

func past(expiry time.Time) bool { return !expiry.IsZero() && !expiry.After(time.Now()) }

// Policy is the Rego that a revision set.
type Policy struct {
	Revision uint64
	Modules  map[string]string
}

// Change is an entry of the change log.
type Change struct {
	policies.Change
	Revision           uint64
	Time               time.Time
	Author, Via, Scope string
	AuthorClient       string `json:"author_client"`
	Modules            []string
}

// Session is an MQTT session.
type Session struct {
	policies.Client
	Principal     string
	Subscriptions []Subscription `json:"subscriptions"`
}

// Subscription is one with how many of its topics are delivered.
type Subscription struct {
	policies.Subscription
	Reach policies.Reach
}

// Principal is an account for MQTT clients.
type Principal struct {
	policies.Principal
	HasPassword bool `json:"has_password"`
	Revision    uint64
}

// Role is one that the policy defines.
type Role struct {
	policies.Role
	Name string
}

// Token is a REST token without its secret.
type Token struct {
	Caller
	ExpiresAt time.Time `json:"expires_at"`
}

// Expired reports whether it has ceased to work.
func (t Token) Expired() bool { return past(t.ExpiresAt) }
