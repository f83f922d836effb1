package database

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"
)

func openPostgres(url string) (*DB, error) { return openPostgresPinging(url, -1) }

// openPostgresPinging checks a pooled connection before each use, unless its last use began within trusted.
func openPostgresPinging(url string, trusted time.Duration) (*DB, error) {
	config, err := pgx.ParseConfig(url)
	if err != nil {
		// The parser's own message may repeat the password.
		return nil, errors.New("--db is not a Postgres URL such as postgres://user:password@host:5432/telos; leave " +
			"it out for SQLite")
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = Timeout
	}
	db := stdlib.OpenDB(*config, stdlib.OptionShouldPing(func(_ context.Context, p stdlib.ShouldPingParams) bool {
		return p.IdleDuration > trusted
	}))
	db.SetMaxOpenConns(16)
	return &DB{DB: db, dialect: dialect{
		name: "postgres", goose: goose.DialectPostgres, rowsPerInsert: 500, forUpdate: " FOR UPDATE",
		claim: postgresClaim(soleLock),
	}}, nil
}

// The functions that take the database's lock, for a server on its own and for a node of a cluster.
const (
	soleLock   = "pg_try_advisory_lock"
	sharedLock = "pg_try_advisory_lock_shared"
)

// LockKey returns the arguments that name an advisory lock for the schema in use.
func LockKey(literal string) string {
	return "hashtext(" + literal + "), hashtext(coalesce(current_schema(), ''))"
}

// SharedClaim returns a Claim for one connection of a cluster's node. It keeps out servers that run on their own.
func SharedClaim() Claim { return postgresClaim(sharedLock) }

// postgresClaim returns a Claim for one PinnedConn.
func postgresClaim(lock string) Claim {
	process := "telos-writer-" + rand.Text()
	return func(ctx context.Context, conn *sql.Conn) error {
		if err := preparePostgres(ctx, conn, process); err != nil {
			return err
		}
		err := TryLock(ctx, conn, "SELECT "+lock+"("+LockKey("'telos'")+")")
		if errors.Is(err, ErrInUse) {
			return fmt.Errorf("%w; processes share a database only if all of them have --nats", err)
		}
		return err
	}
}

func preparePostgres(ctx context.Context, conn *sql.Conn, process string) error {
	// Postgres may not have noticed that this process lost its last connection, which then still holds the lock, so
	// that one is ended here. The keepalives make Postgres release the lock of a machine that is gone.
	const prepare = `SELECT set_config('application_name', $1, false),
		set_config('tcp_keepalives_idle', '10', false), set_config('tcp_keepalives_interval', '5', false),
		set_config('tcp_keepalives_count', '3', false),
		set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), false),
		(SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity
			WHERE application_name = $1 AND pid <> pg_backend_pid())`
	_, err := conn.ExecContext(ctx, prepare, process)
	return err
}

// TryLock repeats a query that tries for an advisory lock. After about a second it gives up with ErrInUse.
func TryLock(ctx context.Context, conn *sql.Conn, query string, args ...any) error {
	// The lock of a process that was just killed takes a moment to go.
	for range 40 {
		var locked bool
		err := conn.QueryRowContext(ctx, query, args...).Scan(&locked)
		if locked || err != nil {
			return err
		}
		time.Sleep(25 * time.Millisecond)
	}
	return ErrInUse
}
