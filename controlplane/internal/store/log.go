package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// Errors of Append. After any other, nothing was stored.
var (
	ErrMoved          = errors.New("the log has moved on")
	ErrOutcomeUnknown = errors.New("the commit was not confirmed")
)

// Head returns the end of the log. With awaitCommits it first waits for any commit that is under way.
func (s *Store) Head(ctx context.Context, awaitCommits bool) (head Head, err error) {
	query := selectHead
	if awaitCommits {
		query += s.db.ForUpdate()
	}
	err = s.db.Writer.With(ctx, func(conn *sql.Conn) (err error) {
		head, err = scanHead(conn.QueryRowContext(ctx, query))
		return err
	})
	return head, err
}

// Latest returns the end of the log, and waits for nobody.
func (r Reader) Latest(ctx context.Context) (Head, error) {
	return scanHead(r.from.QueryRowContext(ctx, selectHead))
}

const selectHead = "SELECT revision, at, hash FROM head"

func scanHead(row *sql.Row) (head Head, err error) {
	var at int64
	err = row.Scan(&head.Revision, &at, &head.Hash)
	head.At = time.UnixMicro(at).UTC()
	return head, err
}

// Append adds entries to a log that still ends at from, and brings the state in
// line with after, the snapshot they lead to. It stores all of that or nothing.
func (s *Store) Append(ctx context.Context, from Head, entries []Entry, after *policies.Snapshot) error {
	defer s.db.QueueToWrite()()
	var tx *sql.Tx
	err := s.db.Writer.With(ctx, func(conn *sql.Conn) (err error) {
		tx, err = conn.BeginTx(ctx, nil)
		return err
	})
	if err != nil {
		return err
	}
	err = s.write(ctx, tx, from, entries, after)
	if err != nil {
		rollbackErr := tx.Rollback()
		if rollbackErr != nil {
			s.db.Writer.Disconnect()
		}
		return err
	}
	err = tx.Commit()
	if err != nil {
		s.db.Writer.Disconnect()
		return fmt.Errorf("%w: %w", ErrOutcomeUnknown, err)
	}
	return nil
}

func (s *Store) write(ctx context.Context, tx *sql.Tx, from Head, entries []Entry, after *policies.Snapshot) error {
	// The head row stays locked until the commit, so revisions become visible in order and without gaps.
	to := entries[len(entries)-1].Head()
	result, err := tx.ExecContext(ctx, "UPDATE head SET revision = $1, at = $2, hash = $3 WHERE revision = $4 "+
		"AND hash = $5",
		to.Revision, to.At.UnixMicro(), to.Hash, from.Revision, from.Hash)
	if err != nil {
		return err
	}
	if updated, err := result.RowsAffected(); err != nil || updated == 0 {
		return errors.Join(err, ErrMoved)
	}
	err = s.db.Insert(ctx, tx, "INSERT INTO changes (revision, seq, at, author, client, via, kind, filter, body, hash)",
		"", 10, len(entries),
		func(i int) []any {
			e := &entries[i]
			return []any{
				int64(e.Revision), int64(e.Seq), e.At.UnixMicro(), e.Author, e.Client, string(e.Via),
				string(e.Record.Kind), indexKey(string(e.Record.Filter)), e.Body, e.Hash,
			}
		})
	if err != nil {
		return err
	}
	return s.writeState(ctx, tx, entries, after)
}
