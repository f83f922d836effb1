package database

import (
	"context"
	"database/sql"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
)

var errPooled = errors.New("it is behind a pooler in transaction or statement mode, such as PgBouncer with " +
	"pool_mode = transaction, where the lock that keeps a second server out does not hold; " +
	"connect to Postgres directly, or give this database pool_mode = session")

// checkSessions refuses a pooler that does not give each connection a server process of its own.
func (db *DB) checkSessions(ctx context.Context) error {
	if !db.IsPostgres() {
		return nil
	}
	first, err := db.Conn(ctx)
	if err != nil {
		return err
	}
	defer first.Close()
	var announced uint32
	_ = first.Raw(func(raw any) error { // fails only on a closed connection, as the next step then does
		announced = raw.(*stdlib.Conn).Conn().PgConn().PID()
		return nil
	})
	process, err := serverProcess(ctx, first)
	if err != nil || process == announced { // a pooler announces an id of its own making
		return err
	}
	second, err := db.Conn(ctx)
	if err != nil {
		return err
	}
	defer second.Close()
	return checkSeparateProcesses(ctx, first, second)
}

// checkSeparateProcesses asks each connection twice in a row. A pool that hands out the process used last gives both
// the same, and one that goes round gives one connection two.
func checkSeparateProcesses(ctx context.Context, first, second *sql.Conn) error {
	const rounds = 4
	ctx, cancel := context.WithTimeout(ctx, 4*Timeout)
	defer cancel()
	owners := map[uint32]*sql.Conn{}
	for range rounds {
		for _, conn := range []*sql.Conn{first, first, second, second} {
			process, err := serverProcess(ctx, conn)
			if err != nil {
				return errors.Join(errors.New("its pooler does not serve two connections; Telos opens up to 16"), err)
			}
			if owners[process] == nil {
				owners[process] = conn
			}
			if owners[process] != conn || len(owners) > 2 {
				return errPooled
			}
		}
	}
	return nil
}

// serverProcess prepares no statement, which such a pooler would leave behind for others to stumble on.
func serverProcess(ctx context.Context, conn *sql.Conn) (id uint32, err error) {
	err = conn.QueryRowContext(ctx, "SELECT pg_backend_pid()", pgx.QueryExecModeExec).Scan(&id)
	return id, err
}
