package store

import (
	"context"
	"database/sql"
	"fmt"
	"io/fs"
	"strings"

	"github.com/pressly/goose/v3"

	"github.com/telos-mqtt/telos/migrations"
)

const schemaTable = "telos_schema"

// Table names a table and its columns.
type Table struct {
	Name    string   `json:"name"`
	Columns []string `json:"columns"`
}

func (t Table) columnList() string { return `"` + strings.Join(t.Columns, `", "`) + `"` }

// TablesAt returns the tables that hold Telos's data at a version of the
// schema. It runs the migrations on an empty database in memory to find out, so
// it misses no new table, and takes none of another program for its own.
func TablesAt(ctx context.Context, schema int64) (tables []Table, err error) {
	db, err := sql.Open("sqlite", ":memory:")
	if err != nil {
		return nil, err
	}
	defer db.Close()
	db.SetMaxOpenConns(1) // each connection would have a database of its own
	if err := migrateTo(ctx, db, dialect{name: "sqlite", goose: goose.DialectSQLite3}, schema); err != nil {
		return nil, err
	}
	rows, err := db.QueryContext(ctx, `SELECT t.name, c.name FROM sqlite_schema t, pragma_table_info(t.name) c
		WHERE t.type = 'table' AND t.name <> $1 AND t.name NOT LIKE 'sqlite%' ORDER BY t.rowid, c.cid`, schemaTable)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	for rows.Next() {
		var table, column string
		if err := rows.Scan(&table, &column); err != nil {
			return nil, err
		}
		if len(tables) == 0 || tables[len(tables)-1].Name != table {
			tables = append(tables, Table{Name: table})
		}
		last := &tables[len(tables)-1]
		last.Columns = append(last.Columns, column)
	}
	return tables, rows.Err()
}

// migrateTo brings an older database to exactly this version of the schema.
func migrateTo(ctx context.Context, db *sql.DB, d dialect, schema int64) error {
	files, err := fs.Sub(migrations.FS, d.name)
	if err != nil {
		return err
	}
	provider, err := goose.NewProvider(d.goose, db, files, goose.WithTableName(schemaTable), goose.WithDisableGlobalRegistry(true))
	if err != nil {
		return err
	}
	switch have, known, err := provider.GetVersions(ctx); {
	case err != nil:
		return err
	case schema > known:
		return fmt.Errorf("the data has schema version %d and this Telos knows up to %d; use a newer Telos", schema, known)
	case have > schema:
		return fmt.Errorf("it has empty tables of schema version %d, and the backup is of version %d; restore into a new database", have, schema)
	}
	_, err = provider.UpTo(ctx, schema)
	return err
}
