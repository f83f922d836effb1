package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/stdlib"

	"github.com/telos-mqtt/telos/policies"
)

// A transaction that holds a lock for the whole cluster is ended by the server
// after patience without a word, so that a frozen node cannot stop the others.
const (
	patience      = 2 * time.Second
	limitPatience = "set_config('idle_in_transaction_session_timeout', '2s', true)"
)

// OpenShared is Open for a node of a cluster. It shuts out only a process that has used Open.
func OpenShared(ctx context.Context, url string) (*Store, error) {
	// Following a change takes several queries in a row, and the writer waits for them all.
	s, err := openPostgresTrusting(url, 100*time.Millisecond)
	if err != nil {
		return nil, err
	}
	s.shared, s.dialect.claim = true, postgresClaim(sharedLock)
	s.db.SetMaxIdleConns(4)
	return s, s.start(ctx)
}

// migrateInTurn lets nodes that start together migrate one after the other. After an error the connection must be closed.
func (s *Store) migrateInTurn(ctx context.Context) error {
	if _, err := s.writer.conn.ExecContext(ctx, "SELECT pg_advisory_lock("+lockKey("'telos schema'")+")"); err != nil {
		return err
	}
	if err := s.migrate(ctx); err != nil {
		return err
	}
	_, err := s.writer.conn.ExecContext(ctx, "SELECT pg_advisory_unlock("+lockKey("'telos schema'")+")")
	return err
}

// Turn is the sole right to append to a shared log.
type Turn struct {
	Head  Head
	store *Store
	tx    *sql.Tx
	end   context.CancelFunc
}

// TakeTurn waits, for wait at most, behind the writers that asked earlier. The caller must End the Turn.
func (s *Store) TakeTurn(ctx context.Context, wait time.Duration) (*Turn, error) {
	ctx, end := context.WithCancel(ctx)
	defer time.AfterFunc(wait, end).Stop()
	t := &Turn{store: s, end: end}
	err := s.writer.with(ctx, func(conn *sql.Conn) (err error) {
		if t.tx, err = conn.BeginTx(ctx, nil); err != nil {
			return err
		}
		// Unlike a row's lock, this one is granted in the order of asking. The hint goes out only with a commit.
		_, err = t.tx.ExecContext(ctx, "SELECT "+limitPatience+", pg_advisory_xact_lock("+lockKey("'telos head'")+"), pg_notify($1, $2)", channel, string(Appended))
		if err == nil {
			t.Head, err = Reader{t.tx}.Latest(ctx)
		}
		if err != nil {
			_ = t.tx.Rollback() // the connection is dropped anyway
		}
		return err
	})
	if err != nil {
		end()
		return nil, err
	}
	go t.keepAlive(ctx)
	return t, nil
}

// keepAlive tells the server that a writer who is busy with a large change is not frozen.
func (t *Turn) keepAlive(ctx context.Context) {
	ticker := time.NewTicker(patience / 8)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			_, _ = t.tx.ExecContext(ctx, "SELECT 1") // the writer's next statement fails as well
		}
	}
}

// Append is Store.Append within the Turn, and within ctx.
func (t *Turn) Append(ctx context.Context, entries []Entry, after *policies.Snapshot) error {
	defer context.AfterFunc(ctx, t.end)()
	if err := t.store.write(ctx, t.tx, t.Head, entries, after); err != nil {
		return err
	}
	if err := t.tx.Commit(); err != nil {
		t.store.writer.disconnect()
		return fmt.Errorf("%w: %w", ErrOutcomeUnknown, err)
	}
	return nil
}

// End lets the next writer in.
func (t *Turn) End() {
	defer t.end()
	defer time.AfterFunc(Timeout, t.end).Stop()
	if err := t.tx.Rollback(); err != nil && !errors.Is(err, sql.ErrTxDone) {
		t.store.writer.disconnect()
	}
}

// Frozen calls read with the database as it stands at one moment, whatever other nodes write meanwhile.
func (s *Store) Frozen(ctx context.Context, read func(Reader) error) error {
	if !s.shared {
		return s.readOnce(ctx, read)
	}
	tx, err := s.db.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelRepeatableRead, ReadOnly: true})
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // it wrote nothing
	return read(Reader{tx})
}

// Hint says that there is something new to read. It may be lost, so it only ever saves a poll's wait.
type Hint string

// The hints.
const (
	Appended Hint = "appended" // the log has grown
	Applied  Hint = "applied"  // a node has moved on, or stopped
)

const channel = "telos"

// Listen calls heard for each hint, until ctx ends or its connection fails.
func (s *Store) Listen(ctx context.Context, heard func(Hint)) error {
	l := line{db: s.db, claim: func(ctx context.Context, conn *sql.Conn) error {
		_, err := conn.ExecContext(ctx, "LISTEN "+channel)
		return err
	}}
	brief, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	if err := l.connect(brief); err != nil {
		return err
	}
	defer l.disconnect()
	return l.conn.Raw(func(raw any) (err error) {
		for conn := raw.(*stdlib.Conn).Conn(); err == nil; {
			brief, cancel := context.WithTimeout(ctx, Timeout)
			notice, silence := conn.WaitForNotification(brief)
			if cancel(); silence == nil {
				heard(Hint(notice.Payload))
				continue
			}
			brief, cancel = context.WithTimeout(ctx, Timeout)
			err = conn.Ping(brief)
			cancel()
		}
		return err
	})
}
