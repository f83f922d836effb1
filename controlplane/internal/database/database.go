package database

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"time"

	"github.com/pressly/goose/v3"
)

// Timeout is how long the database gets for one small piece of work.
const Timeout = 4 * time.Second

// ErrInUse says that another process holds the data.
var ErrInUse = errors.New("in use by another Telos process")

// dialect is all that differs between the databases. Both take $1 placeholders.
type dialect struct {
	name          string // also its folder of migrations
	goose         goose.Dialect
	rowsPerInsert int
	forUpdate     string // makes a SELECT wait for writers of its rows
	dropCache     string // frees the pages that a connection holds in this process
	// claim makes conn the database's only writer for as long as it lives.
	claim Claim
}

// DB is an open database. It may be used concurrently, apart from Writer and Close.
type DB struct {
	*sql.DB
	// Writer holds the lock that keeps other Telos processes out. The change log is written through it.
	Writer *PinnedConn

	dialect         dialect
	shared          bool           // with other nodes of a cluster
	encodingProblem string         // see EncodingProblem
	writing         sync.Mutex     // on SQLite, held for each transaction that writes
	journal         *journalKeeper // on a server's SQLite
}

// Open connects to the Postgres database at url or, if that is empty, to SQLite
// in dataDir, and brings its schema up to date.
func Open(ctx context.Context, dataDir, url string) (*DB, error) {
	db, err := connect(dataDir, url, noCopyOnCommit)
	if err != nil {
		return nil, err
	}
	if !db.IsPostgres() {
		db.journal = db.keepJournal()
	}
	return db, db.start(ctx)
}

// OpenShared is Open for a node of a cluster. Any number of nodes may have the database, but not together with a server
// that runs on its own.
func OpenShared(ctx context.Context, url string) (*DB, error) {
	// Following a change takes several queries in a row while its writer waits, so they are not each preceded by a
	// ping.
	db, err := openPostgresPinging(url, 100*time.Millisecond)
	if err != nil {
		return nil, err
	}
	db.shared, db.dialect.claim = true, SharedClaim()
	db.SetMaxIdleConns(4)
	return db, db.start(ctx)
}

// connect is Open without the claim and the migrations.
func connect(dataDir, url, moreSQLiteOptions string) (*DB, error) {
	if url == "" {
		return openSQLite(dataDir, moreSQLiteOptions)
	}
	return openPostgres(url)
}

// start claims and migrates the database, and closes db if it cannot.
func (db *DB) start(ctx context.Context) error {
	db.Writer = db.Pin(db.dialect.claim)
	err := db.checkUsable(ctx)
	if err == nil {
		err = db.Writer.Connect(ctx)
	}
	if err == nil && db.shared {
		err = db.migrateUnderLock(ctx)
	} else if err == nil {
		err = db.migrate(ctx)
	}
	if err != nil {
		db.Close()
		return fmt.Errorf("the %s database: %w", db.dialect.name, err)
	}
	return nil
}

// checkUsable refuses a database that Telos cannot rely on, before anything is written to it.
func (db *DB) checkUsable(ctx context.Context) error {
	if err := db.checkSessions(ctx); err != nil {
		return err
	}
	return db.checkEncoding(ctx)
}

// Close gives up the claim and every connection.
func (db *DB) Close() error {
	if db.journal != nil {
		db.journal.stop()
	}
	if db.Writer != nil {
		db.Writer.Disconnect()
	}
	return db.DB.Close()
}

// IsPostgres reports whether the database is Postgres. The other choice is SQLite.
func (db *DB) IsPostgres() bool { return db.dialect.goose == goose.DialectPostgres }

// Shared reports whether the nodes of a cluster share the database.
func (db *DB) Shared() bool { return db.shared }

// ForUpdate returns the ending that makes a SELECT wait for the writers of its rows.
func (db *DB) ForUpdate() string { return db.dialect.forUpdate }

// QueueToWrite waits for the earlier writers of an SQLite database. The caller calls done when its transaction has
// ended. SQLite itself makes writers sleep and retry, so a busy decision log would starve the changes of policy.
func (db *DB) QueueToWrite() (done func()) {
	if db.IsPostgres() {
		return func() {}
	}
	db.writing.Lock()
	return func() {
		db.writing.Unlock()
		db.journal.noteWrite()
		runtime.Gosched() // lets a waiting writer in before this one comes back for more
	}
}

// ReadUncached calls read with one connection, and then frees the pages that the reading has cached in this process.
func (db *DB) ReadUncached(ctx context.Context, read func(*sql.Conn) error) error {
	conn, err := db.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	err = read(conn)
	if err == nil && db.dialect.dropCache != "" {
		_, err = conn.ExecContext(ctx, db.dialect.dropCache)
	}
	return err
}
