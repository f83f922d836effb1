package database

import (
	"context"
	"database/sql"
	"fmt"
	"os"
	"path/filepath"
)

// Dump reads every table as it stood at one moment, and holds up no writer.
type Dump struct {
	Database string // "sqlite" or "postgres"
	Schema   int64
	Revision uint64
	Tables   []Table

	tx  *sql.Tx
	own *sql.DB // closed with the Dump, if set
}

// OpenDump is Dump for a database that this process has not opened. It changes nothing, so it suits one that an older
// Telos wrote.
func OpenDump(ctx context.Context, dataDir, url string) (*Dump, error) {
	if _, err := os.Stat(filepath.Join(dataDir, "telos.db")); url == "" && err != nil {
		return nil, fmt.Errorf("%s holds no SQLite database; if the server runs on Postgres, give --db", dataDir)
	}
	db, err := connect(dataDir, url, "")
	if err != nil {
		return nil, err
	}
	if err := db.checkSessions(ctx); err != nil {
		db.Close()
		return nil, fmt.Errorf("the %s database: %w", db.dialect.name, err)
	}
	d, err := db.Dump(ctx)
	if err != nil {
		db.Close()
		return nil, err
	}
	d.own = db.DB
	return d, nil
}

// Dump begins a Dump, which the caller must close.
func (db *DB) Dump(ctx context.Context) (*Dump, error) {
	tx, err := db.BeginTx(ctx, &sql.TxOptions{ReadOnly: true, Isolation: sql.LevelRepeatableRead})
	if err != nil {
		return nil, fmt.Errorf("the %s database: %w", db.dialect.name, err)
	}
	d := &Dump{Database: db.dialect.name, tx: tx}
	// The first read fixes the moment.
	err = tx.QueryRowContext(ctx, "SELECT (SELECT max(version_id) FROM "+schemaTable+"), revision FROM head").
		Scan(&d.Schema, &d.Revision)
	if err != nil {
		err = fmt.Errorf("the %s database holds no Telos data that can be read: %w", d.Database, err)
	} else {
		d.Tables, err = TablesAt(ctx, d.Schema)
	}
	if err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

// Rows calls visit for each row of a table. The slice is valid only during the call.
func (d *Dump) Rows(ctx context.Context, t Table, visit func([]any) error) error {
	rows, err := d.tx.QueryContext(ctx, fmt.Sprintf(`SELECT %s FROM "%s"`, t.columnList(), t.Name))
	if err != nil {
		return err
	}
	defer rows.Close()
	values, targets := make([]any, len(t.Columns)), make([]any, len(t.Columns))
	for i := range values {
		targets[i] = &values[i]
	}
	for rows.Next() {
		if err := rows.Scan(targets...); err != nil {
			return err
		}
		if err := visit(values); err != nil {
			return err
		}
	}
	return rows.Err()
}

// Close ends the Dump.
func (d *Dump) Close() {
	_ = d.tx.Rollback() // it only read
	if d.own != nil {
		d.own.Close()
	}
}
