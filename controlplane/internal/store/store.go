package store

import (
	"context"
	"database/sql"

	"github.com/telos-mqtt/telos/controlplane/internal/database"
)

// Timeout is how long the database gets for one small piece of work.
const Timeout = database.Timeout

// Store is an open database. Head, Append, LockLog and Close are for one goroutine at a time; all else may be called
// concurrently.
type Store struct {
	Reader
	db *database.DB
}

// Reader reads the log and the state.
type Reader struct {
	from interface {
		QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
		QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row
	}
}

// Open connects to the Postgres database at url or, if that is empty, to SQLite in dataDir, and brings its schema up
// to date.
func Open(ctx context.Context, dataDir, url string) (*Store, error) {
	return newStore(database.Open(ctx, dataDir, url))
}

// OpenShared is Open for a node of a cluster.
func OpenShared(ctx context.Context, url string) (*Store, error) {
	return newStore(database.OpenShared(ctx, url))
}

func newStore(db *database.DB, err error) (*Store, error) {
	if err != nil {
		return nil, err
	}
	return &Store{Reader{db}, db}, nil
}

// Close gives up the database's lock and every connection.
func (s *Store) Close() error { return s.db.Close() }

// EncodingProblem says how the database departs from UTF8, or is empty.
func (s *Store) EncodingProblem() string { return s.db.EncodingProblem() }

// Dump begins to read every table as it stands now. The caller must close it.
func (s *Store) Dump(ctx context.Context) (*database.Dump, error) { return s.db.Dump(ctx) }
