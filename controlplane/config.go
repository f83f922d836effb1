package controlplane

import (
	"log/slog"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/telos-mqtt/telos/policies"
)

// DefaultMaxBodyBytes limits an HTTP body unless Config says otherwise.
const DefaultMaxBodyBytes = 4 << 20

// Config says how to run a Plane. Only DataDir is required.
type Config struct {
	DataDir     string
	DatabaseURL string // of Postgres; "" for SQLite in DataDir
	AdminToken  string // "" for the one in DataDir/admin-token, which the first start makes
	// PolicyDir holds Rego that replaces the stored policy if it differs.
	// Without it, a first start installs the starter policy.
	PolicyDir string
	// Settings holds only those that the operator gave, by their JSON names. One
	// that an earlier start set this way returns to its default when it is gone.
	Settings map[string]string
	Snapshot policies.Options
	Limits   policies.Limits
	// MaxBodyBytes limits HTTP bodies. An imported file may be 32 times as large.
	MaxBodyBytes int64
	// HivePBACCompat lets any MQTT client send HivePBAC's settings, Clear, Mark and Reload.
	HivePBACCompat bool
	JWT            JWTConfig
	LoginKey       LoginKeyConfig
	Audit          AuditConfig
	Cluster        *ClusterConfig // nil for a server on its own
	Version        string
	Logger         *slog.Logger
	Metrics        *prometheus.Registry // is added to, and served at /metrics
}

// JWTConfig lets MQTT clients give a JWT as their password, if JWKS or Issuer is set.
type JWTConfig struct {
	JWKS       string // the URL or file of the issuer's keys; "" to find them by OIDC discovery
	Issuer     string // what iss must be, if set
	Audience   string // what aud must hold, if set
	NameClaim  string // names the principal; "sub" by default
	RolesClaim string // lists roles; "roles" by default
}

// LoginKeyConfig lets logins by password stay quick across restarts and nodes. The database then stores a quick hash
// of each password, made with a key that is kept elsewhere.
type LoginKeyConfig struct {
	File string // holds the key, and is made if it is missing; "" stores no quick hash
	// Optional puts off reading or making File until a password needs it. A failure is then only logged.
	Optional bool
	Forget   bool // deletes the stored quick hashes
}

// Broker is what a Plane puts its changes in force in.
type Broker interface {
	// Enforce returns once next is in force. It is called in the order of
	// revisions, before they are acknowledged; changes may span several.
	Enforce(next *policies.Snapshot, changes []policies.Change)
	Clients() []policies.Client
	Client(id string) (policies.Client, bool)
}
