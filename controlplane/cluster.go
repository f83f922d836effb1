package controlplane

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

// DefaultLease is a node's lease unless ClusterConfig says otherwise.
const DefaultLease = 3 * time.Second

// A shorter lease is lost to an ordinary pause; MQTT commands would give up waiting for a longer one.
const (
	shortestLease = 500 * time.Millisecond
	longestLease  = 20 * time.Second
)

// ClusterConfig makes a Plane one of several on a Postgres database.
type ClusterConfig struct {
	Node string // no two running processes may share it
	Role string // is only shown; "all" if empty
	// Lease is how long the node delivers without word from the database, and
	// so how long a change waits for it if it falls silent.
	Lease time.Duration
}

// openStore also returns who this process is in its cluster, or nil.
func openStore(ctx context.Context, config Config) (*store.Store, *store.Node, error) {
	c := config.Cluster
	if c == nil {
		db, err := store.Open(ctx, config.DataDir, config.DatabaseURL)
		return db, nil, err
	}
	node := &store.Node{
		Name: c.Node, Role: cmp.Or(c.Role, "all"), Version: cmp.Or(config.Version, "dev"),
		Lease: cmp.Or(c.Lease, DefaultLease),
	}
	switch {
	case config.DatabaseURL == "" || c.Node == "":
		return nil, nil, errors.New("a node of a cluster needs a name and a Postgres database")
	case node.Lease < shortestLease || node.Lease > longestLease:
		return nil, nil, fmt.Errorf("--lease is from %s to %s, not %s", shortestLease, longestLease, node.Lease)
	}
	db, err := store.OpenShared(ctx, config.DatabaseURL)
	return db, node, err
}

// loadLedger first waits, if this is a server on its own on Postgres, for any other to stop delivering.
func (p *Plane) loadLedger(
	ctx context.Context, config Config, db *store.Store, node *store.Node,
) (*ledger.Ledger, error) {
	if node != nil || config.DatabaseURL == "" {
		return ledger.Open(ctx, db, node, config.Snapshot, config.Logger, config.Metrics)
	}
	lease, err := ledger.AcquireSoleLease(ctx, db, config.DataDir, config.Logger)
	if err != nil {
		return nil, err
	}
	p.opened, p.superseded = append(p.opened, lease), lease.Superseded()
	return lease.Open(ctx, config.Snapshot, config.Metrics)
}

// Superseded is closed once another process has taken over the Postgres database of this server on its own.
// Its Lease has then ended for good.
func (p *Plane) Superseded() <-chan struct{} { return p.superseded }

// Lease returns for how much longer no change will be acknowledged without this
// process: in a cluster nothing before Attach, and on SQLite for ever. It never blocks.
func (p *Plane) Lease() time.Duration { return p.service.Ledger.Lease() }

// Lineage tells this database from others: it is the hash of the first change, which a restored backup keeps.
func (p *Plane) Lineage(ctx context.Context) (hash string, err error) {
	err = p.service.Ledger.Entries(ctx, store.Query{Limit: 1}, func(e store.Entry) bool {
		hash = e.Hash
		return false
	})
	return hash, err
}

// FlushDecisions returns once the database has all that Record was given.
func (p *Plane) FlushDecisions(ctx context.Context) error { return p.audit.Flush(ctx) }
