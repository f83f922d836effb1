package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/pressly/goose/v3"

	"github.com/telos-mqtt/telos/migrations"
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
	claim func(ctx context.Context, conn *sql.Conn) error
}

// Store is an open database. Head, Append, TakeTurn and Close are for one goroutine at a
// time; all else may be called concurrently.
type Store struct {
	Reader
	db      *sql.DB
	dialect dialect
	writer  line
	shared  bool       // with other nodes of a cluster
	misfit  string     // see Misfit
	turn    sync.Mutex // on SQLite, held for each transaction that writes
}

// Reader reads the log and the state.
type Reader struct {
	from interface {
		QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
		QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row
	}
}

// Open connects to the Postgres database at url or, if that is empty, to SQLite
// in dataDir, and brings its schema up to date.
func Open(ctx context.Context, dataDir, url string) (*Store, error) {
	open, where := openPostgres, url
	if url == "" {
		open, where = openSQLite, dataDir
	}
	s, err := open(where)
	if err != nil {
		return nil, err
	}
	return s, s.start(ctx)
}

// start claims and migrates the database, and closes s if it cannot.
func (s *Store) start(ctx context.Context) error {
	s.Reader, s.writer = Reader{s.db}, line{db: s.db, claim: s.dialect.claim}
	err := s.vet(ctx)
	if err == nil {
		err = s.writer.connect(ctx)
	}
	if err == nil && s.shared {
		err = s.migrateInTurn(ctx)
	} else if err == nil {
		err = s.migrate(ctx)
	}
	if err != nil {
		s.Close()
		return fmt.Errorf("the %s database: %w", s.dialect.name, err)
	}
	return nil
}

// vet refuses a database that Telos cannot rely on, before anything is written to it.
func (s *Store) vet(ctx context.Context) error {
	if err := s.checkSessions(ctx); err != nil {
		return err
	}
	return s.checkEncoding(ctx)
}

// readOnce calls read on one connection, and then gives back what that has cached.
func (s *Store) readOnce(ctx context.Context, read func(Reader) error) error {
	conn, err := s.db.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err = read(Reader{conn}); err == nil && s.dialect.dropCache != "" {
		_, err = conn.ExecContext(ctx, s.dialect.dropCache)
	}
	return err
}

// Close gives up the claim and every connection.
func (s *Store) Close() error {
	s.writer.disconnect()
	return s.db.Close()
}

func (s *Store) migrate(ctx context.Context) error {
	files, err := fs.Sub(migrations.FS, s.dialect.name)
	if err != nil {
		return err
	}
	provider, err := goose.NewProvider(s.dialect.goose, s.db, files, goose.WithTableName("telos_schema"), goose.WithDisableGlobalRegistry(true))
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

// insert runs "head VALUES (...), ... tail" for count rows of width values each.
func (s *Store) insert(ctx context.Context, tx *sql.Tx, head, tail string, width, count int, row func(i int) []any) error {
	var full *sql.Stmt // prepared once if it is needed more than once; tx closes it
	most := s.dialect.rowsPerInsert
	if most == 1 {
		// SQLite's driver starts a goroutine for each statement that can be
		// cancelled. The end of tx's own context still stops the loop.
		ctx = context.WithoutCancel(ctx)
	}
	statement := func(rows int) string { return head + " VALUES " + placeholders(rows, width) + " " + tail }
	for start := 0; start < count; start += most {
		rows := min(most, count-start)
		args := make([]any, 0, rows*width)
		for i := range rows {
			args = append(args, row(start+i)...)
		}
		var err error
		if full == nil && count >= 2*most {
			if full, err = tx.PrepareContext(ctx, statement(most)); err != nil {
				return err
			}
		}
		if full != nil && rows == most {
			_, err = full.ExecContext(ctx, args...)
		} else {
			_, err = tx.ExecContext(ctx, statement(rows), args...)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func placeholders(rows, width int) string {
	var b strings.Builder
	for i := range rows * width {
		switch {
		case i == 0:
			b.WriteString("($")
		case i%width == 0:
			b.WriteString("),($")
		default:
			b.WriteString(",$")
		}
		b.WriteString(strconv.Itoa(i + 1))
	}
	return b.String() + ")"
}
