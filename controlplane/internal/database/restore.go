package database

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
)

// ErrNotEmpty says that a restore would overwrite something.
var ErrNotEmpty = errors.New("not empty")

// Restore fills an empty database in one transaction.
type Restore struct {
	db   *DB
	conn *sql.Conn // holds the claim
	tx   *sql.Tx
}

// OpenRestore claims a database that no server has used, and gives it this version
// of the schema, with no row in tables. The caller must close the Restore.
func OpenRestore(ctx context.Context, dataDir, url string, schema int64, tables []Table) (*Restore, error) {
	db, err := connect(dataDir, url, "")
	if err != nil {
		return nil, err
	}
	r := &Restore{db: db}
	if err := r.begin(ctx, schema, tables); err != nil {
		r.Close()
		return nil, fmt.Errorf("the %s database: %w", db.dialect.name, err)
	}
	return r, nil
}

func (r *Restore) begin(ctx context.Context, schema int64, tables []Table) (err error) {
	if err := r.db.checkUsable(ctx); err != nil {
		return err
	}
	r.conn, err = r.db.Conn(ctx)
	if err != nil {
		return err
	}
	if err := r.db.dialect.claim(ctx, r.conn); err != nil {
		return err
	}
	// Check before migrating, so that a used database is left as it is. A new one has no table to check yet.
	if err := r.checkUnused(ctx); errors.Is(err, ErrNotEmpty) {
		return err
	}
	if err := migrateTo(ctx, r.db.DB, r.db.dialect, schema); err != nil {
		return err
	}
	if err := r.checkUnused(ctx); err != nil {
		return err
	}
	r.tx, err = r.conn.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	for _, t := range tables { // the migrations insert some rows
		if _, err := r.tx.ExecContext(ctx, `DELETE FROM "`+t.Name+`"`); err != nil {
			return err
		}
	}
	return nil
}

// checkUnused looks at the revision: the first start of a server always makes one, for its first policy.
func (r *Restore) checkUnused(ctx context.Context) error {
	var revision uint64
	err := r.conn.QueryRowContext(ctx, "SELECT revision FROM head").Scan(&revision)
	if revision > 0 {
		return fmt.Errorf("it is %w: it holds Telos data up to revision %d; restore into a new database",
			ErrNotEmpty, revision)
	}
	return err
}

// Insert adds rows to a table.
func (r *Restore) Insert(ctx context.Context, t Table, rows [][]any) error {
	head := fmt.Sprintf(`INSERT INTO "%s" (%s)`, t.Name, t.columnList())
	if err := r.db.Insert(ctx, r.tx, head, "", len(t.Columns), len(rows),
		func(i int) []any { return rows[i] }); err != nil {
		return fmt.Errorf("the %s database, table %s: %w", r.db.dialect.name, t.Name, err)
	}
	return nil
}

// Commit stores all that was inserted.
func (r *Restore) Commit() error { return r.tx.Commit() }

// Close drops whatever was not committed. It may be called again.
func (r *Restore) Close() error {
	if r.tx != nil {
		_ = r.tx.Rollback() // fails after Commit
	}
	if r.conn != nil {
		r.conn.Close()
	}
	return r.db.Close()
}
