package restapi

import (
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// Status counts what is in force, and the sessions.
type Status struct {
	Revision uint64 `json:"revision"`
	policies.Counts
	Purposes  int `json:"purposes"`
	Sessions  int `json:"sessions"`
	Connected int `json:"connected"`
}

// Health is the answer of /healthz and /readyz.
type Health struct {
	Status   string `json:"status" enum:"ok,degraded"`
	Database string `json:"database" enum:"up,down"`
	Revision uint64 `json:"revision"`
	Disk     string `json:"disk,omitempty" doc:"Why what must be stored is refused, if the disk is full or failing."`
}

// NodeView is one node of a cluster.
type NodeView struct {
	Name         string    `json:"name"`
	Role         string    `json:"role" enum:"all,broker,control"`
	State        string    `json:"state" enum:"starting,up,lapsed,stopped" doc:"Changes wait only for nodes that are up."`
	Revision     uint64    `json:"revision" doc:"The last that it has reported to be in force."`
	Version      string    `json:"version"`
	LeaseSeconds float64   `json:"lease_seconds"`
	Started      time.Time `json:"started"`
	Seen         time.Time `json:"seen" doc:"When it last renewed or gave up its lease, by the database's clock."`
	Self         bool      `json:"self" doc:"It is the node that answers."`
}

// ClientView is an MQTT session.
type ClientView struct {
	policies.Client
	Principal     string             `json:"principal,omitempty"`
	Subscriptions []SubscriptionView `json:"subscriptions"`
}

// SubscriptionView is a subscription with how many of its topics are delivered.
type SubscriptionView struct {
	policies.Subscription
	Reach policies.Reach `json:"reach" enum:"all,some,none"`
}
