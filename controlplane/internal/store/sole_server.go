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

	"github.com/telos-mqtt/telos/controlplane/internal/database"
)

// ErrSuperseded says that another process has had the database since this one started.
var ErrSuperseded = fmt.Errorf("%w, which has taken over from this one", database.ErrInUse)

// SoleServer is the row that a server on its own keeps among the nodes. Its lock goes with its connection, but
// the row stays, and tells whoever has the database next that this server may still be delivering.
// The row counts as replaced, so that a cluster waits out its lease and does not list it.
type SoleServer struct {
	run  string
	conn *database.PinnedConn // for Check and End, which are for one goroutine at a time
}

// RegisterSoleServer tells every other server on its own that it is superseded. It returns the
// servers and nodes that may still hold a lease. An earlier run on dataDir is not among them: it has ended, or this
// process could not have locked the folder.
func (s *Store) RegisterSoleServer(
	ctx context.Context, dataDir string, lease time.Duration,
) (*SoleServer, []Node, error) {
	name, err := folderName(dataDir)
	if err != nil {
		return nil, nil, err
	}
	server := &SoleServer{run: rand.Text(), conn: s.db.Pin(database.NoClaim)}
	const begin = `WITH gone AS (DELETE FROM nodes WHERE name = $2 AND run <> $1),
		others AS (UPDATE nodes SET role = 'superseded' WHERE role = 'alone' AND name <> $2)
		INSERT INTO nodes (run, name, role, version, lease, state, replaced)
		VALUES ($1, $2, 'alone', '', $3, 'up', true) ON CONFLICT DO NOTHING`
	err = s.db.Writer.With(ctx, func(conn *sql.Conn) error {
		_, err := conn.ExecContext(ctx, begin, server.run, name, int64(lease))
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	// Check before each reconnect, so that a superseded server cannot take the lock from its successor in an outage.
	claim := s.db.Writer.Claim
	s.db.Writer.Claim = func(ctx context.Context, conn *sql.Conn) error {
		if err := server.check(ctx, conn); err != nil {
			return err
		}
		if err := claim(ctx, conn); err != nil {
			return err
		}
		return server.check(ctx, conn)
	}
	nodes, err := s.Nodes(ctx)
	var others []Node
	for _, n := range nodes {
		if n.Standing == Up && n.Run != server.run {
			others = append(others, n)
		}
	}
	return server, others, err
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
	return fmt.Sprintf("folder %x", sha256.Sum256(fmt.Appendf(nil, "%s %s %d", host, path, lock.ModTime().UnixNano()))),
		nil
}

// Check returns ErrSuperseded if another server, or a cluster, has taken over.
func (server *SoleServer) Check(ctx context.Context) error {
	return server.conn.With(ctx, func(conn *sql.Conn) error { return server.check(ctx, conn) })
}

// check does not take a missing row for a takeover, because a failover to a replica can lose the row.
func (server *SoleServer) check(ctx context.Context, conn *sql.Conn) error {
	const query = "SELECT EXISTS (SELECT FROM nodes WHERE run = $1 AND (role <> 'alone' OR state <> 'up'))"
	var superseded bool
	err := conn.QueryRowContext(ctx, query, server.run).Scan(&superseded)
	if superseded {
		return ErrSuperseded
	}
	return err
}

// End says that this server delivers no more, so that the next one need not wait.
func (server *SoleServer) End(ctx context.Context) error {
	defer server.conn.Disconnect()
	return server.conn.With(ctx, func(conn *sql.Conn) error {
		_, err := conn.ExecContext(ctx, "DELETE FROM nodes WHERE run = $1", server.run)
		return err
	})
}
