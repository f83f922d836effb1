package database

import (
	"database/sql"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/pressly/goose/v3"
	_ "modernc.org/sqlite" // registers the driver

	"github.com/telos-mqtt/telos/internal/shipped/diskfull"
)

const sqliteOptions = "_txlock=immediate&_pragma=busy_timeout(3000)&_pragma=journal_mode(WAL)" +
	"&_pragma=synchronous(FULL)&_pragma=journal_size_limit(67108864)" +
	"&_pragma=cache_size(-65536)&_pragma=temp_store(MEMORY)"

func openSQLite(dataDir, moreOptions string) (*DB, error) {
	path, err := filepath.Abs(filepath.Join(dataDir, "telos.db"))
	if err != nil {
		return nil, err
	}
	// SQLite gives its journal the mode of the database file.
	file, err := os.OpenFile(path, os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	if err := file.Close(); err != nil {
		return nil, err
	}
	name := url.URL{
		Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"),
		RawQuery: sqliteOptions + moreOptions,
	}
	if diskfull.At(dataDir) {
		// The journal's index then stays in memory, where otherwise not even a read works without a new file.
		name.RawQuery += "&vfs=unix-excl"
	}
	db, err := sql.Open("sqlite", name.String())
	if err != nil {
		return nil, err
	}
	return &DB{DB: db, dialect: dialect{
		name: "sqlite", goose: goose.DialectSQLite3, dropCache: "PRAGMA shrink_memory",
		rowsPerInsert: 1, // the driver binds values in quadratic time
		// The lock on the data folder keeps other processes out.
		claim: NoClaim,
	}}, nil
}
