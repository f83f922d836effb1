package server

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/telos-mqtt/telos/broker"
	"github.com/telos-mqtt/telos/controlplane"
)

// Options are all that an operator can set.
type Options struct {
	ConfigFile, DataDir, Database, PolicyDir string
	MQTT, MQTTS, WS, WSS, HTTP               string
	HTTPS                                    bool
	TLSCert, TLSKey, TLSClientCA             string
	TLSRequireClientCert                     bool
	Origins                                  []string
	LoginKey                                 string
	JWT                                      controlplane.JWTConfig
	AllowAnonymous, HivePBACCompat           bool
	Index                                    string
	NoCache                                  bool
	Syntax                                   broker.Syntax
	Limits                                   broker.Limits
	MaxHTTPBody                              int
	QueueOverflow                            string
	SysInterval, DrainTimeout                time.Duration
	CPUProfile                               string
	LogLevel, LogFormat                      string

	// AdminToken has no flag, since every user of a machine can read a process's arguments.
	AdminToken string

	audit   auditOptions
	cluster clusterOptions
	storage storageOptions
	flags   *pflag.FlagSet
}

// settingFlags are the flags that are stored as settings, by the setting's key.
var settingFlags = map[string]string{
	"mode": "mode", "strict": "strict", "prohibit_ancestors": "prohibit-ancestors", "declared_only": "declared-only",
}

// NewOptions returns the defaults, bound to new flags in f.
func NewOptions(f *pflag.FlagSet) *Options {
	o := &Options{
		flags: f, Syntax: broker.DefaultSyntax(), Limits: broker.DefaultLimits(),
		MaxHTTPBody: controlplane.DefaultMaxBodyBytes,
	}
	f.SortFlags = false
	f.StringVar(&o.ConfigFile, "config", "", "YAML `file` with flags as keys")
	f.StringVar(&o.DataDir, "data", "telos-data", "`folder` for sessions, messages, the admin token and SQLite")
	f.StringVar(&o.Database, "db", "", "Postgres `URL` (default: SQLite in the data folder)")
	f.StringVar(&o.PolicyDir, "policy", "", "`folder` of Rego files to load at each start")
	o.listenerFlags(f)
	o.decisionFlags(f)
	o.identityFlags(f)
	o.audit.flags(f)
	o.storage.flags(f)
	o.cluster.flags(f)
	o.syntaxFlags(f)
	o.limitFlags(f)
	f.DurationVar(&o.SysInterval, "sys-interval", 10*time.Second, "time between updates of the $SYS topics; 0 for none")
	f.DurationVar(&o.DrainTimeout, "drain-timeout", 5*time.Second,
		"time that subscribers get to take their messages at shutdown")
	f.StringVar(&o.LogLevel, "log-level", "info", "debug, info, warn or error")
	f.StringVar(&o.LogFormat, "log-format", "text", "text or json")
	f.StringVar(&o.CPUProfile, "cpu-profile", "", "`file` to write a CPU profile to, from ready to shutdown, for "+
		"go tool pprof")
	return o
}

func (o *Options) listenerFlags(f *pflag.FlagSet) {
	f.StringVar(&o.MQTT, "mqtt", "127.0.0.1:1883", "`address` for MQTT over TCP; empty for none")
	f.StringVar(&o.MQTTS, "mqtts", "", "`address` for MQTT over TLS")
	f.StringVar(&o.WS, "ws", "", "`address` for MQTT over WebSocket")
	f.StringVar(&o.WSS, "wss", "", "`address` for MQTT over secure WebSocket")
	f.StringSliceVar(&o.Origins, "ws-origin", nil, "`origins` of other web sites that may open a WebSocket; * for any")
	f.StringVar(&o.HTTP, "http", "127.0.0.1:8080", "`address` for the REST API and the console")
	f.BoolVar(&o.HTTPS, "https", false, "serve --http over TLS")
	f.StringVar(&o.TLSCert, "tls-cert", "",
		"PEM `file` with the server's certificate chain; read again when it changes")
	f.StringVar(&o.TLSKey, "tls-key", "", "PEM `file` with the server's key")
}

func (o *Options) decisionFlags(f *pflag.FlagSet) {
	f.String("mode", "hybrid", "when a subscription is refused: subscribe, publish or hybrid")
	f.Bool("strict", false, "deliver nothing on unreserved topics")
	f.Bool("prohibit-ancestors", false, "also prohibit every purpose above a prohibited one")
	f.Bool("declared-only", false, "refuse purposes that the policy does not declare")
	f.StringVar(&o.Index, "index", "tree", "how reservations are looked up: tree, or flat to try each one in turn")
	f.BoolVar(&o.NoCache, "no-cache", false, "do not cache decisions")
	f.BoolVar(&o.HivePBACCompat, "hivepbac-compat", false,
		"run programs written for HivePBAC; unsafe, since any client may clear everything")
}

func (o *Options) identityFlags(f *pflag.FlagSet) {
	f.BoolVar(&o.AllowAnonymous, "allow-anonymous", false,
		"let clients in without credentials, on every listener and even if there are principals")
	f.StringVar(&o.LoginKey, "login-key", "", "`file` of the key that keeps logins by password quick after a restart, "+
		"or off (default: in the data folder with Postgres, and in the user's configuration folder with SQLite)")
	f.StringVar(&o.TLSClientCA, "tls-client-ca", "", "PEM `file` of the authorities whose client certificates name "+
		"a principal")
	f.BoolVar(&o.TLSRequireClientCert, "tls-require-client-cert", false,
		"refuse clients on --mqtts and --wss that have no certificate from --tls-client-ca")
	f.StringVar(&o.JWT.JWKS, "jwt-jwks", "", "`URL` or file of the keys that sign JWTs")
	f.StringVar(&o.JWT.Issuer, "jwt-issuer", "",
		"`URL` of the JWTs' issuer; without --jwt-jwks its keys are discovered")
	f.StringVar(&o.JWT.Audience, "jwt-audience", "", "`audience` that a JWT must be for")
	f.StringVar(&o.JWT.NameClaim, "jwt-name-claim", "sub", "`claim` that names the principal")
	f.StringVar(&o.JWT.RolesClaim, "jwt-roles-claim", "roles", "`claim` that lists the principal's roles")
}

func (o *Options) syntaxFlags(f *pflag.FlagSet) {
	word := func(target *string, name, usage string) { f.StringVar(target, name, *target, usage) }
	s := &o.Syntax
	word(&s.Reserve, "keyword-reserve", "`keyword` of the command that reserves a filter")
	word(&s.AP, "keyword-ap", "`keyword` that subscribes for a purpose")
	word(&s.AIP, "keyword-aip", "`keyword` that narrows the purposes of one message")
	word(&s.PBAC, "keyword-pbac", "`keyword` before the other commands")
	word(&s.Reply, "keyword-reply", "`topic` on which a client gets its commands' results")
	word(&s.Hash, "escape-hash", "`level` that stands for # in a command")
	word(&s.Plus, "escape-plus", "`level` that stands for + in a command")
	word(&s.Open, "delimiter-open", "`text` before a command's purposes")
	word(&s.Close, "delimiter-close", "`text` after a command's purposes")
	word(&s.List, "delimiter-list", "`text` between two purposes")
	word(&s.Prohibit, "delimiter-prohibit", "`text` between the allowed and the prohibited purposes")
}

func (o *Options) limitFlags(f *pflag.FlagSet) {
	l := &o.Limits
	f.Var((*size)(&l.PacketSize), "max-packet-size", "largest MQTT packet")
	f.Var((*count)(&l.TopicDepth), "max-topic-depth", "most levels in a topic or filter")
	f.Var((*count)(&l.PurposesPerReservation), "max-purposes",
		"most purposes in one reservation, withdrawal or message")
	f.Var((*count)(&l.Connections), "max-connections", "most connected MQTT clients")
	f.Var((*count)(&l.Sessions), "max-sessions", "most MQTT sessions, connected or not")
	f.Var((*count)(&l.Subscriptions), "max-subscriptions", "most subscriptions of one session")
	f.Var((*count)(&l.TotalSubscriptions), "max-total-subscriptions", "most subscriptions of all sessions")
	l.BacklogBytes, l.TotalBacklogBytes = broker.DefaultBacklogBytes, broker.DefaultTotalBacklogBytes
	f.Var((*size)(&l.QueueBytes), "max-queue-bytes",
		"most bytes of messages waiting in memory for one session; if given, also the default of --max-backlog-bytes")
	f.Var((*size)(&l.TotalQueueBytes), "max-total-queue-bytes",
		"the same for all sessions; if given, also the default of --max-total-backlog-bytes")
	f.Var((*size)(&l.BacklogBytes), "max-backlog-bytes",
		"most bytes of messages waiting, mostly on disk, for one persistent session or shared group")
	f.Var((*size)(&l.TotalBacklogBytes), "max-total-backlog-bytes", "the same for all sessions and groups")
	f.StringVar(&o.QueueOverflow, "queue-overflow", "drop",
		"what becomes of a message that meets a full queue: drop (for that subscriber) or refuse (to its publisher)")
	f.Var((*size)(&l.RetainedBytes), "max-retained-bytes", "most bytes of all retained messages")
	f.Var((*count)(&l.CommandRate), "max-command-rate", "most commands a second on one connection")
	f.Var((*size)(&o.MaxHTTPBody), "max-http-body", "largest HTTP request body; an imported file may be 32 times that")
	f.Var((*count)(&l.ReceiveMaximum), "receive-maximum", "most unacknowledged messages from one MQTT 5 client")
	f.DurationVar(&l.ConnectTimeout, "connect-timeout", l.ConnectTimeout,
		"time that a new connection has to send CONNECT")
}

// limits returns those for the broker. A limit that the operator has put on queues also holds for their backlogs,
// unless these have one of their own.
func (o *Options) limits() broker.Limits {
	l, given := o.Limits, o.flags.Changed
	if given("max-queue-bytes") && !given("max-backlog-bytes") {
		l.BacklogBytes = l.QueueBytes
	}
	if given("max-total-queue-bytes") && !given("max-total-backlog-bytes") {
		l.TotalBacklogBytes = l.TotalQueueBytes
	}
	if l.BacklogBytes > l.TotalBacklogBytes/2 && !given("max-total-queue-bytes") && !given("max-total-backlog-bytes") {
		l.TotalBacklogBytes = min(l.BacklogBytes, math.MaxInt/2) * 2 // or the total would overrule the operator
	}
	return l
}

// refusesOverflow reads --queue-overflow.
func (o *Options) refusesOverflow() (bool, error) {
	choice := strings.ToLower(strings.TrimSpace(o.QueueOverflow))
	if choice != "drop" && choice != "refuse" {
		return false, fmt.Errorf("--queue-overflow is drop or refuse, not %q", o.QueueOverflow)
	}
	return choice == "refuse", nil
}

// settings returns the settings that the operator gave. The others keep what was last set over REST.
func (o *Options) settings() map[string]string {
	given := map[string]string{}
	for key, name := range settingFlags {
		if flag := o.flags.Lookup(name); flag.Changed {
			given[key] = flag.Value.String()
		}
	}
	return given
}
