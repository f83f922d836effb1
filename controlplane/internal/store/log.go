package store

import (
	"context"
	"database/sql"
	"encoding/json"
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

// Query selects entries of the log. Its zero value selects all, oldest first.
type Query struct {
	Since, Until uint64   // revisions in (Since, Until]; Until 0 sets no end
	Beyond       Position // entries that come after this one in the order asked for
	Kind         policies.ChangeKind
	Filter       policies.Filter
	NewestFirst  bool
	Limit        int
}

const selectEntries = "SELECT revision, seq, at, author, client, via, body, hash FROM changes"

func (q Query) sql() (string, []any) {
	query := statement{text: selectEntries + " WHERE revision > $1", args: []any{q.Since}}
	beyond, order := ">", " ORDER BY revision, seq"
	if q.NewestFirst {
		beyond, order = "<", " ORDER BY revision DESC, seq DESC"
	}
	if q.Until != 0 {
		query.and("revision <= ?", q.Until)
	}
	if q.Beyond.Revision != 0 {
		query.and("(revision, seq) "+beyond+" (?, ?)", q.Beyond.Revision, q.Beyond.Seq)
	}
	switch q.Kind {
	case "":
	case policies.SetPolicy, policies.SetSetting, policies.Clear, policies.PutPrincipal, policies.DeletePrincipal:
		// Given a parameter, Postgres takes every kind to be common, and walks the whole log to find a rare one.
		query.and("kind = '" + string(q.Kind) + "'")
	default:
		query.and("kind = ?", string(q.Kind))
	}
	if q.Filter != "" {
		query.and("filter = ?", indexKey(string(q.Filter)))
	}
	if q.Limit > 0 {
		order += fmt.Sprintf(" LIMIT %d", q.Limit)
	}
	return query.text + order, query.args
}

// Entries calls visit for each entry that q selects, until it returns false.
func (r Reader) Entries(ctx context.Context, q Query, visit func(Entry) bool) error {
	text, args := q.sql()
	return r.entries(ctx, text, args, visit)
}

func (r Reader) entries(ctx context.Context, text string, args []any, visit func(Entry) bool) error {
	rows, err := r.from.QueryContext(ctx, text, args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		var (
			e  Entry
			at int64
		)
		if err := rows.Scan(&e.Revision, &e.Seq, &at, &e.Author, &e.Client, &e.Via, &e.Body, &e.Hash); err != nil {
			return err
		}
		if err := json.Unmarshal([]byte(e.Body), &e.Record); err != nil {
			return fmt.Errorf("revision %d of the change log: %w", e.Revision, err)
		}
		e.At, e.Record.Revision = time.UnixMicro(at).UTC(), e.Revision
		if !visit(e) {
			break
		}
	}
	return rows.Err()
}

// RevisionAt returns the revision that was in force at a time, or 0.
func (s *Store) RevisionAt(ctx context.Context, at time.Time) (revision uint64, err error) {
	const query = "SELECT revision FROM changes WHERE seq = 0 AND at <= $1 ORDER BY at DESC, revision DESC LIMIT 1"
	err = s.db.QueryRowContext(ctx, query, at.UnixMicro()).Scan(&revision)
	if errors.Is(err, sql.ErrNoRows) {
		return 0, nil
	}
	return revision, err
}
