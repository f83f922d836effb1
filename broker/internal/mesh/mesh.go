package mesh

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"regexp"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	requestTimeout = 2 * time.Second
	retryPause     = 100 * time.Millisecond
	// settleTime is how long after our own connection is made the others may still be making theirs.
	settleTime = 3 * time.Second
)

// Config says how to reach NATS, and who this node is there.
type Config struct {
	URL         string // may hold several, with commas, and credentials
	Credentials string // a .creds file
	TLS         *tls.Config
	Cluster     string // keeps the clusters on one NATS apart
	Node        string
	Lineage     string // is the same for all nodes of a cluster
	Replicas    int
	Log         *slog.Logger
}

var validName = regexp.MustCompile(`^[A-Za-z0-9_-]{1,64}$`)

// Mesh is one node's connection.
type Mesh struct {
	Config
	conn *nats.Conn
	js   jetstream.JetStream

	running context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup

	mu sync.Mutex // guards the fields below
	// epoch ends when the connection breaks or comes back. Whatever follows a
	// stream starts afresh then, and so need not trust any state on the server.
	epoch     context.Context
	endEpoch  context.CancelFunc
	connected time.Time
}

// Connect connects, and goes on reconnecting until Close.
func Connect(config Config) (*Mesh, error) {
	for _, name := range []string{config.Cluster, config.Node} {
		if !validName.MatchString(name) {
			return nil, fmt.Errorf("%q cannot name a node or a cluster: use 1 to 64 letters, digits, - and _", name)
		}
	}
	m := &Mesh{Config: config}
	m.running, m.stop = context.WithCancel(context.Background())
	m.newEpoch()
	var err error
	m.conn, err = nats.Connect(config.URL, m.options()...)
	if err != nil {
		// The URL is left out of the error: it may hold a password.
		if _, malformed := errors.AsType[*url.Error](err); malformed {
			err = errors.New("it is not a URL such as nats://user:password@host:4222")
		}
		return nil, fmt.Errorf("cannot connect to NATS (--nats): %w", err)
	}
	m.js, err = jetstream.New(m.conn, jetstream.WithDefaultTimeout(requestTimeout))
	if err == nil {
		err = m.answerProbes()
	}
	if err != nil {
		m.Close()
		return nil, err
	}
	return m, nil
}

func (m *Mesh) options() []nats.Option {
	options := []nats.Option{
		nats.Name("telos " + m.Node), nats.MaxReconnects(-1), nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(retryPause), nats.ReconnectJitter(retryPause, retryPause),
		nats.PingInterval(requestTimeout), nats.MaxPingsOutstanding(3), nats.FlusherTimeout(2 * requestTimeout),
		nats.ReconnectBufSize(-1), // senders keep what is unconfirmed themselves
		nats.NoCallbacksAfterClientClose(),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) {
			m.Log.Warn("NATS is unreachable; messages for other nodes wait here", "error", err)
			m.newEpoch()
		}),
		nats.ReconnectHandler(func(*nats.Conn) {
			m.Log.Info("NATS is back")
			m.newEpoch()
		}),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			m.Log.Warn("NATS reports an error", "error", err)
		}),
	}
	if m.Credentials != "" {
		options = append(options, nats.UserCredentials(m.Credentials))
	}
	if m.TLS != nil {
		options = append(options, nats.Secure(m.TLS))
	}
	return options
}

func (m *Mesh) newEpoch() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.endEpoch != nil {
		m.endEpoch()
		m.connected = time.Now()
	}
	m.epoch, m.endEpoch = context.WithCancel(m.running)
}

func (m *Mesh) currentEpoch() context.Context {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.epoch
}

// follow runs work again and again until Close. Each run is cancelled when the connection to NATS breaks or comes back.
func (m *Mesh) follow(what string, work func(context.Context) error) {
	m.workers.Go(func() {
		var logged time.Time
		for m.running.Err() == nil {
			epoch := m.currentEpoch()
			if m.conn.IsConnected() {
				ctx, cancel := context.WithCancel(epoch)
				err := work(ctx)
				cancel()
				if epoch.Err() == nil && time.Since(logged) > 10*time.Second {
					m.Log.Warn("cannot follow "+what+" in NATS; trying again", "error", err)
					logged = time.Now()
				}
			}
			select {
			case <-epoch.Done():
			case <-time.After(retryPause):
			}
		}
	})
}

// Connected reports whether NATS is reachable.
func (m *Mesh) Connected() bool { return m.conn.IsConnected() }

// Close stops all work and disconnects.
func (m *Mesh) Close() {
	m.stop()
	m.workers.Wait()
	m.conn.Close()
}

func (m *Mesh) subject(kind, node string) string {
	return "telos." + m.Cluster + "." + kind + "." + node
}

// Presence is what a probe finds out about a node.
type Presence int32

// The kinds of Presence.
const (
	Present Presence = iota
	Silent           // it, or NATS, did not answer: it may well be running
	Absent           // NATS knows that it is not connected
)

func (m *Mesh) answerProbes() error {
	if m.Probe(m.Node) == Present {
		return fmt.Errorf("another process is running as the node %q", m.Node)
	}
	_, err := m.conn.Subscribe(m.subject("probe", m.Node), func(probe *nats.Msg) { _ = probe.Respond(nil) })
	return err
}

// Probe asks whether a node is there.
func (m *Mesh) Probe(node string) Presence {
	ctx, cancel := context.WithTimeout(m.currentEpoch(), requestTimeout)
	defer cancel()
	_, err := m.conn.RequestWithContext(ctx, m.subject("probe", node), nil)
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case err == nil:
		return Present
	case errors.Is(err, nats.ErrNoResponders) && time.Since(m.connected) > settleTime:
		return Absent
	}
	return Silent
}
