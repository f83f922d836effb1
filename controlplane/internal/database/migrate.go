package database

import (
	"context"
	"database/sql"
	"fmt"
	"io/fs"

	"github.com/pressly/goose/v3"

	"github.com/telos-mqtt/telos/migrations"
)

// schemaTable is where goose notes the migrations that have run.
const schemaTable = "telos_schema"

func newMigrator(db *sql.DB, d dialect) (*goose.Provider, error) {
	files, err := fs.Sub(migrations.FS, d.name)
	if err != nil {
		return nil, err
	}
	return goose.NewProvider(d.goose, db, files, goose.WithTableName(schemaTable),
		goose.WithDisableGlobalRegistry(true))
}

func (db *DB) migrate(ctx context.Context) error {
	provider, err := newMigrator(db.DB, db.dialect)
	if err != nil {
		return err
	}
	have, known, err := provider.GetVersions(ctx)
	if err != nil {
		return err
	}
	if have > known {
		return fmt.Errorf("its schema has version %d and this Telos knows up to %d; run a newer Telos", have, known)
	}
	_, err = provider.Up(ctx)
	return err
}

// migrateUnderLock lets nodes that start together migrate one after the other. After an error the connection must be
// closed.
func (db *DB) migrateUnderLock(ctx context.Context) error {
	if _, err := db.Writer.conn.ExecContext(ctx, "SELECT pg_advisory_lock("+LockKey("'telos schema'")+")"); err != nil {
		return err
	}
	if err := db.migrate(ctx); err != nil {
		return err
	}
	_, err := db.Writer.conn.ExecContext(ctx, "SELECT pg_advisory_unlock("+LockKey("'telos schema'")+")")
	return err
}

// migrateTo brings an older database to exactly this version of the schema.
func migrateTo(ctx context.Context, db *sql.DB, d dialect, schema int64) error {
	provider, err := newMigrator(db, d)
	if err != nil {
		return err
	}
	have, known, err := provider.GetVersions(ctx)
	switch {
	case err != nil:
		return err
	case schema > known:
		return fmt.Errorf("the data has schema version %d and this Telos knows up to %d; use a newer Telos",
			schema, known)
	case have > schema:
		return fmt.Errorf("it has empty tables of schema version %d, and the backup is of version %d; restore into a "+
			"new database", have, schema)
	}
	_, err = provider.UpTo(ctx, schema)
	return err
}
