package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/telos-mqtt/telos/controlplane/internal/database"
	"github.com/telos-mqtt/telos/policies"
)

// Postgres ends a transaction that holds the cluster's lock once it has been idle for idleLimit, so that a frozen node
// cannot stop the others.
const (
	idleLimit    = 2 * time.Second
	setIdleLimit = "set_config('idle_in_transaction_session_timeout', '2s', true)"
)

// limitIdling keeps tx from holding its locks while this process is frozen or cut off.
func (s *Store) limitIdling(ctx context.Context, tx *sql.Tx) (err error) {
	if s.db.IsPostgres() {
		_, err = tx.ExecContext(ctx, "SELECT "+setIdleLimit)
	}
	return err
}

// LockedLog is a transaction in which only this node of the cluster can append to the log.
type LockedLog struct {
	Head   Head
	store  *Store
	tx     *sql.Tx
	cancel context.CancelFunc
}

// LockLog queues behind the writers that asked earlier, for no longer than wait. The caller must call Unlock.
func (s *Store) LockLog(ctx context.Context, wait time.Duration) (*LockedLog, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer time.AfterFunc(wait, cancel).Stop()
	l := &LockedLog{store: s, cancel: cancel}
	err := s.db.Writer.With(ctx, func(conn *sql.Conn) (err error) {
		l.tx, err = conn.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		// Unlike a row's lock, this one is granted in the order of asking. The hint goes out only with a commit.
		_, err = l.tx.ExecContext(ctx, "SELECT "+setIdleLimit+", pg_advisory_xact_lock("+
			database.LockKey("'telos head'")+"), pg_notify($1, $2)", channel, string(Appended))
		if err == nil {
			l.Head, err = Reader{l.tx}.Latest(ctx)
		}
		if err != nil {
			_ = l.tx.Rollback() // the connection is dropped anyway
		}
		return err
	})
	if err != nil {
		cancel()
		return nil, err
	}
	go l.keepAlive(ctx)
	return l, nil
}

// keepAlive tells the server that a writer who is busy with a large change is not frozen.
func (l *LockedLog) keepAlive(ctx context.Context) {
	ticker := time.NewTicker(idleLimit / 8)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			_, _ = l.tx.ExecContext(ctx, "SELECT 1") // the writer's next statement fails as well
		}
	}
}

// Append is Store.Append under the lock. It commits, and gives up when ctx ends.
func (l *LockedLog) Append(ctx context.Context, entries []Entry, after *policies.Snapshot) error {
	defer context.AfterFunc(ctx, l.cancel)()
	if err := l.store.write(ctx, l.tx, l.Head, entries, after); err != nil {
		return err
	}
	if err := l.tx.Commit(); err != nil {
		l.store.db.Writer.Disconnect()
		return fmt.Errorf("%w: %w", ErrOutcomeUnknown, err)
	}
	return nil
}

// Unlock lets the next writer in.
func (l *LockedLog) Unlock() {
	defer l.cancel()
	defer time.AfterFunc(Timeout, l.cancel).Stop()
	if err := l.tx.Rollback(); err != nil && !errors.Is(err, sql.ErrTxDone) {
		l.store.db.Writer.Disconnect()
	}
}

// Frozen calls read with the database as it stands at one moment, whatever other nodes write meanwhile.
func (s *Store) Frozen(ctx context.Context, read func(Reader) error) error {
	if !s.db.Shared() {
		return s.db.ReadUncached(ctx, func(conn *sql.Conn) error { return read(Reader{conn}) })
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
	Staged   Hint = "staged"   // an import is waiting for the nodes to prepare it
)

const channel = "telos"

// Listen calls heard for each hint, until ctx ends or its connection fails.
func (s *Store) Listen(ctx context.Context, heard func(Hint)) error {
	listener := s.db.Pin(func(ctx context.Context, conn *sql.Conn) error {
		_, err := conn.ExecContext(ctx, "LISTEN "+channel)
		return err
	})
	defer listener.Disconnect()
	brief, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	return listener.With(brief, func(conn *sql.Conn) error {
		return conn.Raw(func(raw any) error { return relayHints(ctx, raw.(*stdlib.Conn).Conn(), heard) })
	})
}

// relayHints pings after each stretch of silence, because a dead connection is silent too.
func relayHints(ctx context.Context, conn *pgx.Conn, heard func(Hint)) error {
	for {
		brief, cancel := context.WithTimeout(ctx, Timeout)
		notice, err := conn.WaitForNotification(brief)
		cancel()
		if err == nil {
			heard(Hint(notice.Payload))
			continue
		}
		brief, cancel = context.WithTimeout(ctx, Timeout)
		err = conn.Ping(brief)
		cancel()
		if err != nil {
			return err
		}
	}
}
