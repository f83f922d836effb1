package store

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/database"
)

// Standing says whether a node may hold a lease. The values are stored.
type Standing string

// The standings.
const (
	Starting Standing = "starting"
	Up       Standing = "up"
	Lapsed   Standing = "lapsed"
	Stopped  Standing = "stopped"
)

// Node is one run of a cluster's node.
type Node struct {
	Run, Name, Role, Version string
	Lease                    time.Duration
	Standing                 Standing
	Replaced                 bool // a later run has its name
	Renewals, Applied        uint64
	Started, Seen            time.Time
	ReadsImports             bool     // the first release does not
	Prepared                 []string // the imports that it can put in force at once
	PreparedAt               uint64   // the revision on top of which it has prepared them
}

// logFormat is the version of the change log that this Telos reads. The second added the Import.
const logFormat = 2

// ErrDismissed says that this run can never have a lease again.
var ErrDismissed = errors.New("this node was removed from the cluster, or another process has run under its name")

// Membership is this process's row among the nodes. Renew and Leave are for one goroutine at a time.
type Membership struct {
	Run  string
	conn *database.PinnedConn // holds the node's name
}

// Join registers this process as a node with the name, role, version and lease time of n. It holds no lease until
// Renew.
func (s *Store) Join(ctx context.Context, n Node) (*Membership, error) {
	shared := database.SharedClaim()
	membership := &Membership{Run: rand.Text(), conn: s.db.Pin(func(ctx context.Context, conn *sql.Conn) error {
		if err := shared(ctx, conn); err != nil {
			return err
		}
		err := database.TryLock(ctx, conn, "SELECT pg_try_advisory_lock(hashtextextended('telos node ' || $1 || ' ' "+
			"|| coalesce(current_schema(), ''), 0))", n.Name)
		if errors.Is(err, database.ErrInUse) {
			return fmt.Errorf("another process is running as the node %q; give each node a name (--node) and a data "+
				"folder of its own", n.Name)
		}
		return err
	})}
	const join = `WITH gone AS (DELETE FROM nodes WHERE name = $2 AND replaced AND state <> 'up'),
		earlier AS (UPDATE nodes SET replaced = true WHERE name = $2 AND NOT replaced)
		INSERT INTO nodes (run, name, role, version, lease, state, log_format) VALUES ($1, $2, $3, $4, $5, 'starting', $6)`
	return membership, membership.conn.With(ctx, func(conn *sql.Conn) error {
		_, err := conn.ExecContext(ctx, join, membership.Run, n.Name, n.Role, n.Version, int64(n.Lease), logFormat)
		return err
	})
}

// Renew commits the node as up, and then reads the head. A writer commits and
// then reads the nodes, so one of the two always sees the other. They share no
// lock, so a writer that is slow, or frozen, before its commit costs nobody a lease.
func (s *Membership) Renew(ctx context.Context) (head Head, err error) {
	var renewed int64
	err = s.conn.With(ctx, func(conn *sql.Conn) error {
		result, err := conn.ExecContext(ctx, "UPDATE nodes SET state = 'up', renewals = renewals + 1, seen = now() "+
			"WHERE run = $1 AND NOT replaced", s.Run)
		if err == nil {
			renewed, err = result.RowsAffected()
		}
		if err == nil {
			head, err = Reader{conn}.Latest(ctx)
		}
		return err
	})
	if err == nil && renewed == 0 {
		err = ErrDismissed
	}
	return head, err
}

// Leave gives up the lease and the name. If it fails, the others wait for the lease to run out.
func (s *Membership) Leave(ctx context.Context) error {
	defer s.conn.Disconnect()
	return s.conn.With(ctx, func(conn *sql.Conn) error {
		_, err := conn.ExecContext(ctx, "UPDATE nodes SET state = 'stopped', seen = now() WHERE run = $1 RETURNING "+
			"pg_notify($2, $3)", s.Run, channel, string(Applied))
		return err
	})
}

// Report says that a revision is in force in a run. It does not wait for the disk: if it is lost, writers only wait
// longer.
func (s *Store) Report(ctx context.Context, run string, revision uint64) error {
	const report = `UPDATE nodes SET applied = greatest(applied, $2) WHERE run = $1
		RETURNING pg_notify($3, $4), set_config('synchronous_commit', 'off', true)`
	_, err := s.db.ExecContext(ctx, report, run, revision, channel, string(Applied))
	return err
}

// ReportPrepared says which imports a run has prepared, and on top of which revision.
func (s *Store) ReportPrepared(ctx context.Context, run string, imports []string, revision uint64) error {
	const report = `UPDATE nodes SET prepared = $2, prepared_at = $3 WHERE run = $1
		RETURNING set_config('synchronous_commit', 'off', true)`
	return s.exec(ctx, report, run, strings.Join(imports, " "), revision)
}

// Lapse marks a run that has not renewed since n was read, a whole lease ago.
func (s *Store) Lapse(ctx context.Context, n Node) error {
	_, err := s.db.ExecContext(ctx, "UPDATE nodes SET state = 'lapsed' WHERE run = $1 AND renewals = $2 AND "+
		"state = 'up'", n.Run, n.Renewals)
	return err
}

// Dismiss removes the runs under a name that hold no lease.
func (s *Store) Dismiss(ctx context.Context, name string) error {
	_, err := s.db.ExecContext(ctx, "DELETE FROM nodes WHERE name = $1 AND state <> 'up'", name)
	return err
}

// Nodes returns every run that is known.
func (s *Store) Nodes(ctx context.Context) (nodes []Node, err error) {
	const query = `SELECT run, name, role, version, lease, state, replaced, renewals, applied, started, seen,
		log_format >= 2, prepared, prepared_at FROM nodes`
	err = eachRow(ctx, s.db, func(rows *sql.Rows) error {
		var (
			n        Node
			prepared string
		)
		err := rows.Scan(&n.Run, &n.Name, &n.Role, &n.Version, &n.Lease, &n.Standing, &n.Replaced, &n.Renewals,
			&n.Applied, &n.Started, &n.Seen, &n.ReadsImports, &prepared, &n.PreparedAt)
		n.Prepared = strings.Fields(prepared)
		nodes = append(nodes, n)
		return err
	}, query)
	if err != nil {
		return nil, err
	}
	return nodes, nil
}
