package database

import (
	"context"
	"database/sql"
	"strings"

	"github.com/pressly/goose/v3"
)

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
