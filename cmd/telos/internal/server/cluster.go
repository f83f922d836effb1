package server

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/telos-mqtt/telos/broker"
	"github.com/telos-mqtt/telos/cmd/telos/internal/pemfile"
	"github.com/telos-mqtt/telos/controlplane"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

// The roles of a node.
const (
	roleAll     = "all"
	roleBroker  = "broker"
	roleControl = "control"
)

// joinTimeout bounds catching up with the other nodes at the start.
const joinTimeout = 2 * time.Minute

var clusterName = regexp.MustCompile(`^[A-Za-z0-9_-]{1,64}$`)

// clusterOptions say whether and how this process joins a cluster.
type clusterOptions struct {
	broker.Cluster
	role, ca, cert, key string
	lease               time.Duration
}

func (c *clusterOptions) flags(f *pflag.FlagSet) {
	c.Replicas = 1
	f.StringVar(&c.NATS, "nats", "", "`URL` of NATS with JetStream, or several with commas; makes this a node of the "+
		"cluster that shares --db")
	f.StringVar(&c.role, "role", roleAll, "all, broker (no API or console) or control (no MQTT)")
	f.StringVar(&c.Node, "node", "", "`name` of this node (default: made at the first start and kept in the "+
		"data folder)")
	f.StringVar(&c.Name, "cluster", "main", "`name` that keeps this cluster apart from others on the same NATS")
	f.DurationVar(&c.lease, "lease", controlplane.DefaultLease,
		"how long this node goes on delivering without the database, and how long a change waits for it")
	f.StringVar(&c.Credentials, "nats-creds", "", "NATS credentials `file`")
	f.StringVar(&c.ca, "nats-ca", "", "PEM `file` of the authorities that vouch for NATS")
	f.StringVar(&c.cert, "nats-cert", "", "PEM `file` with the certificate to show to NATS; read again when it changes")
	f.StringVar(&c.key, "nats-key", "", "PEM `file` with that certificate's key")
	f.Var((*count)(&c.Replicas), "nats-replicas",
		"number of NATS servers that store each message that passes between nodes")
}

// checkCluster refuses flags that make no sense together, before anything is opened.
func (o *Options) checkCluster() error {
	const mostReplicas = 5
	c := &o.cluster
	c.role = strings.ToLower(strings.TrimSpace(c.role))
	if !slices.Contains([]string{roleAll, roleBroker, roleControl}, c.role) {
		return fmt.Errorf("--role is all, broker or control, not %q", c.role)
	}
	if c.NATS == "" {
		for _, name := range []string{"role", "node", "cluster", "lease", "nats-creds", "nats-ca", "nats-cert",
			"nats-key", "nats-replicas"} {
			if flag := o.flags.Lookup(name); flag.Value.String() != flag.DefValue {
				return fmt.Errorf("--%s is for a node of a cluster: give --nats and --db too", name)
			}
		}
		return nil
	}
	switch {
	case o.Database == "":
		return errors.New("--nats needs a Postgres database that all nodes share: give --db postgres://…")
	case !clusterName.MatchString(c.Name):
		return fmt.Errorf("--cluster takes 1 to 64 letters, digits, - and _, not %.80q", c.Name)
	case c.Node != "" && !clusterName.MatchString(c.Node):
		return fmt.Errorf("--node takes 1 to 64 letters, digits, - and _, not %.80q", c.Node)
	case c.lease <= 0:
		return errors.New("--lease must be above zero")
	case c.Replicas > mostReplicas:
		return fmt.Errorf("--nats-replicas is at most %d", mostReplicas)
	case (c.cert == "") != (c.key == ""):
		return errors.New("--nats-cert and --nats-key go together")
	}
	return nil
}

// prepareCluster settles the node's name, its listeners and its way to NATS.
func (s *Server) prepareCluster() (err error) {
	o, c := s.options, &s.options.cluster
	if err := o.checkCluster(); err != nil || c.NATS == "" {
		return err
	}
	c.TLS, err = s.natsTLS()
	if err != nil {
		return err
	}
	c.Node, err = nodeName(o.DataDir, c.Node)
	if err != nil {
		return err
	}
	if c.role == roleControl {
		// The MQTT flags are ignored and not refused, so that one config file serves every role.
		o.MQTT, o.MQTTS, o.WS, o.WSS, o.TLSClientCA = "", "", "", "", ""
		o.TLSRequireClientCert = false
		if !o.HTTPS {
			o.TLSCert = ""
		}
	}
	if o.AdminToken == "" && c.role != roleBroker {
		s.log.Warn("this node has an admin token of its own; set TELOS_ADMIN_TOKEN to have one for the whole cluster")
	}
	s.log.Info("joining a cluster", "cluster", c.Name, "node", c.Node, "role", c.role)
	return nil
}

// nodeName returns the name that was given, or else the one in the data folder, which it makes if there is none.
func nodeName(dataDir, given string) (string, error) {
	path := filepath.Join(dataDir, "node")
	data, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	text, err := textfile.Decode(data)
	switch kept := strings.TrimSpace(text); {
	case given != "":
		return given, nil
	case err != nil || kept != "" && !clusterName.MatchString(kept):
		return "", fmt.Errorf("%s does not hold a node's name; give --node", path)
	case kept != "":
		return kept, nil
	}
	name := "node-" + strings.ToLower(rand.Text()[:8])
	if err := os.MkdirAll(dataDir, 0o700); err != nil {
		return "", fmt.Errorf("the data folder: %w", err)
	}
	file, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY|os.O_TRUNC, 0o600)
	if err != nil {
		return "", err
	}
	_, err = file.WriteString(name + "\n")
	return name, errors.Join(err, file.Sync(), file.Close())
}

// natsTLS returns nil if no flag asks for TLS; a tls:// URL then goes by the system's authorities.
func (s *Server) natsTLS() (config *tls.Config, err error) {
	c := &s.options.cluster
	if c.ca != "" || c.cert != "" {
		config = &tls.Config{MinVersion: tls.VersionTLS12}
	}
	if c.ca != "" {
		config.RootCAs, err = pemfile.ReadAuthorities(c.ca)
		if err != nil {
			return nil, fmt.Errorf("--nats-ca: %w", err)
		}
	}
	if c.cert != "" {
		pair := &keyPair{certFile: c.cert, keyFile: c.key, log: s.log}
		if err := pair.reload(); err != nil {
			return nil, fmt.Errorf("--nats-cert and --nats-key: %w", err)
		}
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			return pair.get(nil)
		}
	}
	return config, nil
}

func (c *clusterOptions) planeConfig() *controlplane.ClusterConfig {
	if c.NATS == "" {
		return nil
	}
	return &controlplane.ClusterConfig{Node: c.Node, Role: c.role, Lease: c.lease}
}

// openInCluster is broker.Open, as a node of the cluster if there is one.
func (s *Server) openInCluster(ctx context.Context, config broker.Config) (_ *broker.Broker, err error) {
	if c := s.options.cluster.Cluster; c.NATS != "" {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, joinTimeout)
		defer cancel()
		c.Lineage, err = s.Plane.Lineage(ctx)
		if err != nil {
			return nil, err
		}
		c.Lease, c.FlushDecisions, config.Cluster = s.Plane.Lease, s.Plane.FlushDecisions, &c
	} else if s.options.Database != "" {
		return s.openSupersedable(ctx, config)
	}
	return broker.Open(ctx, config, s.Plane.Snapshot())
}

// openSupersedable is broker.Open for a single server on Postgres. If another server takes over the database, this
// one disconnects its clients.
func (s *Server) openSupersedable(ctx context.Context, config broker.Config) (*broker.Broker, error) {
	config.Lease = s.Plane.Lease
	b, err := broker.Open(ctx, config, s.Plane.Snapshot())
	if err != nil {
		return nil, err
	}
	closed := make(chan struct{})
	s.closers = append(s.closers, func(context.Context) error { close(closed); return nil })
	go func() {
		select {
		case <-s.Plane.Superseded():
			b.DisconnectAll("this server is superseded: another has taken over its database")
		case <-closed:
		}
	}()
	return b, nil
}

// forRole limits a node with --role broker to the routes for health and metrics.
func (c *clusterOptions) forRole(all http.Handler) http.Handler {
	if c.role != roleBroker {
		return all
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if slices.Contains([]string{"/healthz", "/readyz", "/metrics"}, r.URL.Path) {
			all.ServeHTTP(w, r)
			return
		}
		w.Header().Set("Content-Type", "application/problem+json")
		w.WriteHeader(http.StatusNotFound)
		fmt.Fprintln(w, `{"type":"about:blank","title":"Not Found","status":404,`+
			`"detail":"this node has --role broker, and serves only /healthz, /readyz and /metrics; ask one with `+
			`--role control or all"}`)
	})
}
