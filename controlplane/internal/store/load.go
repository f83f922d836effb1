package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
)

// ErrNotEmpty says that a restore would overwrite something.
var ErrNotEmpty = errors.New("not empty")

// Load fills an empty database in one transaction.
type Load struct {
	store *Store
	conn  *sql.Conn // holds the claim
	tx    *sql.Tx
}

// OpenLoad claims a database that no server has used, and gives it this version
// of the schema, with no row in tables. The caller must close the Load.
func OpenLoad(ctx context.Context, dataDir, url string, schema int64, tables []Table) (*Load, error) {
	s, err := openBare(dataDir, url)
	if err != nil {
		return nil, err
	}
	l := &Load{store: s}
	if err := l.begin(ctx, schema, tables); err != nil {
		l.Close()
		return nil, fmt.Errorf("the %s database: %w", s.dialect.name, err)
	}
	return l, nil
}

func (l *Load) begin(ctx context.Context, schema int64, tables []Table) (err error) {
	if err := l.store.vet(ctx); err != nil {
		return err
	}
	if l.conn, err = l.store.db.Conn(ctx); err != nil {
		return err
	}
	if err := l.store.dialect.claim(ctx, l.conn); err != nil {
		return err
	}
	// This look comes before the migrations so as to leave a used database as it is. It fails on a new one.
	if err := l.checkUnused(ctx); errors.Is(err, ErrNotEmpty) {
		return err
	}
	if err := migrateTo(ctx, l.store.db, l.store.dialect, schema); err != nil {
		return err
	}
	if err := l.checkUnused(ctx); err != nil {
		return err
	}
	if l.tx, err = l.conn.BeginTx(ctx, nil); err != nil {
		return err
	}
	for _, t := range tables { // migrations plant some first rows
		if _, err := l.tx.ExecContext(ctx, `DELETE FROM "`+t.Name+`"`); err != nil {
			return err
		}
	}
	return nil
}

// checkUnused relies on a server's first start making a revision, that of its first policy.
func (l *Load) checkUnused(ctx context.Context) error {
	var revision uint64
	err := l.conn.QueryRowContext(ctx, "SELECT revision FROM head").Scan(&revision)
	if revision > 0 {
		return fmt.Errorf("it is %w: it holds Telos data up to revision %d; restore into a new database", ErrNotEmpty, revision)
	}
	return err
}

// Insert adds rows to a table.
func (l *Load) Insert(ctx context.Context, t Table, rows [][]any) error {
	head := fmt.Sprintf(`INSERT INTO "%s" (%s)`, t.Name, t.columnList())
	if err := l.store.insert(ctx, l.tx, head, "", len(t.Columns), len(rows), func(i int) []any { return rows[i] }); err != nil {
		return fmt.Errorf("the %s database, table %s: %w", l.store.dialect.name, t.Name, err)
	}
	return nil
}

// Commit stores all that was inserted.
func (l *Load) Commit() error { return l.tx.Commit() }

// Close drops whatever was not committed. It may be called again.
func (l *Load) Close() error {
	if l.tx != nil {
		_ = l.tx.Rollback() // fails after Commit
	}
	if l.conn != nil {
		l.conn.Close()
	}
	return l.store.db.Close()
}
