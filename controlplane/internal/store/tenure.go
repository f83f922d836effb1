package store

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"database/sql"
	"fmt"
	"os"
	"path/filepath"
	"time"
)

// ErrSuperseded says that another process has had the database since this one started.
var ErrSuperseded = fmt.Errorf("%w, which has taken over from this one", ErrInUse)

// Tenure is the row that a server on its own keeps among the nodes. Its lock goes with its connection, but
// the row stays, and tells whoever has the database next that this server may still be delivering.
// The row counts as replaced, so that a cluster waits out its lease and does not list it.
type Tenure struct {
	run  string
	line line // for Check and End, which are for one goroutine at a time
}

// BeginTenure tells every other server on its own that it is superseded. It returns the runs, of such servers
// and of nodes, that may still hold a lease. An earlier run on dataDir is not among them: it would have its lock.
func (s *Store) BeginTenure(ctx context.Context, dataDir string, lease time.Duration) (*Tenure, []Node, error) {
	name, err := folderName(dataDir)
	if err != nil {
		return nil, nil, err
	}
	t := &Tenure{run: rand.Text(), line: line{db: s.db}}
	t.line.claim = func(context.Context, *sql.Conn) error { return nil }
	const begin = `WITH gone AS (DELETE FROM nodes WHERE name = $2 AND run <> $1),
		others AS (UPDATE nodes SET role = 'superseded' WHERE role = 'alone' AND name <> $2)
		INSERT INTO nodes (run, name, role, version, lease, state, replaced)
		VALUES ($1, $2, 'alone', '', $3, 'up', true) ON CONFLICT DO NOTHING`
	err = s.writer.with(ctx, func(conn *sql.Conn) error {
		_, err := conn.ExecContext(ctx, begin, t.run, name, int64(lease))
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	// Looking first keeps a superseded server from taking the lock from its successor in the next outage.
	claim := s.writer.claim
	s.writer.claim = func(ctx context.Context, conn *sql.Conn) error {
		if err := t.check(ctx, conn); err != nil {
			return err
		}
		if err := claim(ctx, conn); err != nil {
			return err
		}
		return t.check(ctx, conn)
	}
	nodes, err := s.Nodes(ctx)
	var others []Node
	for _, n := range nodes {
		if n.Standing == Up && n.Run != t.run {
			others = append(others, n)
		}
	}
	return t, others, err
}

// folderName is the same for each start on one data folder, and no node can have it.
func folderName(dataDir string) (string, error) {
	path, err := filepath.Abs(filepath.Join(dataDir, "lock"))
	if err != nil {
		return "", err
	}
	lock, err := os.Stat(path)
	if err != nil {
		return "", err
	}
	host, _ := os.Hostname() // the time at which the lock was made tells machines apart too
	return fmt.Sprintf("folder %x", sha256.Sum256(fmt.Appendf(nil, "%s %s %d", host, path, lock.ModTime().UnixNano()))), nil
}

// Check returns ErrSuperseded if another server, or a cluster, has taken over.
func (t *Tenure) Check(ctx context.Context) error {
	return t.line.with(ctx, func(conn *sql.Conn) error { return t.check(ctx, conn) })
}

// check takes a missing row for no news, since a failover to a replica can lose it.
func (t *Tenure) check(ctx context.Context, conn *sql.Conn) error {
	const query = "SELECT EXISTS (SELECT FROM nodes WHERE run = $1 AND (role <> 'alone' OR state <> 'up'))"
	var superseded bool
	err := conn.QueryRowContext(ctx, query, t.run).Scan(&superseded)
	if superseded {
		return ErrSuperseded
	}
	return err
}

// End says that this server delivers no more, so that the next one need not wait.
func (t *Tenure) End(ctx context.Context) error {
	defer t.line.disconnect()
	return t.line.with(ctx, func(conn *sql.Conn) error {
		_, err := conn.ExecContext(ctx, "DELETE FROM nodes WHERE run = $1", t.run)
		return err
	})
}
