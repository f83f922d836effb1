package store

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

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
	case policies.SetPolicy, policies.SetSetting, policies.Clear, policies.PutPrincipal, policies.DeletePrincipal,
		policies.Import, policies.Unreserve:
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

// Entries calls visit for each entry that q selects, until it returns false. In place of an Import it gives a Reserve
// for each row that counts.
func (r Reader) Entries(ctx context.Context, q Query, visit func(Entry) bool) error {
	if q.Kind != "" && q.Kind != policies.Reserve {
		return r.StoredEntries(ctx, q, visit)
	}
	if q.Until == 0 { // an import that is committed meanwhile must not be passed over
		head, err := r.Latest(ctx)
		if err != nil || head.Revision == 0 {
			return err
		}
		q.Until = head.Revision
	}
	taken := 0
	err := r.interleaved(ctx, q, func(e *Entry) error {
		taken++
		if !visit(*e) || taken == q.Limit {
			return errEnough
		}
		return nil
	})
	if errors.Is(err, errEnough) {
		return nil
	}
	return err
}

// interleaved reads the stretches of the log between imports, and the imports' pages, in turn.
func (r Reader) interleaved(ctx context.Context, q Query, visit func(*Entry) error) error {
	switch {
	case q.Beyond.Revision == 0:
	case q.NewestFirst:
		q.Until = min(q.Until, q.Beyond.Revision)
	default:
		q.Since = max(q.Since, q.Beyond.Revision-1)
	}
	commits, err := r.imports(ctx, q)
	if err != nil {
		return err
	}
	for _, commit := range commits {
		before := q
		if q.NewestFirst {
			before.Since, q.Until = commit.Revision, commit.Revision-1
		} else {
			before.Until, q.Since = commit.Revision-1, commit.Revision
		}
		if err := r.stretch(ctx, before, visit); err != nil {
			return err
		}
		if err := r.imported(ctx, commit, q, visit); err != nil {
			return err
		}
	}
	return r.stretch(ctx, q, visit)
}

func (r Reader) stretch(ctx context.Context, q Query, visit func(*Entry) error) (stopped error) {
	if q.Since >= q.Until {
		return nil
	}
	err := r.StoredEntries(ctx, q, func(e Entry) bool {
		stopped = visit(&e)
		return stopped == nil
	})
	return cmp.Or(err, stopped)
}

func (r Reader) imported(ctx context.Context, commit Entry, q Query, visit func(*Entry) error) (err error) {
	first, last, keys := 0, commit.Record.Import.Rows-1, span{}
	if q.Filter != "" {
		keys = only(indexKey(string(q.Filter)))
		first, last, err = r.locate(ctx, commit.Record.Import, keys)
	}
	switch {
	case q.Beyond.Revision != commit.Revision:
	case q.NewestFirst:
		last = min(last, q.Beyond.Seq-1)
	default:
		first = max(first, q.Beyond.Seq+1)
	}
	if most := q.Limit + len(commit.Record.Import.Except); q.Limit > 0 && q.Filter == "" && q.NewestFirst {
		first = max(first, last-most)
	} else if q.Limit > 0 && q.Filter == "" {
		last = min(last, first+most)
	}
	if err != nil {
		return err
	}
	return unpack(commit).read(ctx, r.from, first, last, keys, q.NewestFirst, visit)
}

// StoredEntries is Entries for the links of the hash chain, in which an Import is one entry.
func (r Reader) StoredEntries(ctx context.Context, q Query, visit func(Entry) bool) error {
	text, args := q.sql()
	return r.entries(ctx, text, args, visit)
}

func (r Reader) entries(ctx context.Context, text string, args []any, visit func(Entry) bool) error {
	rows, err := r.from.QueryContext(ctx, text, args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	var bodies decoder
	for rows.Next() {
		var (
			e  Entry
			at int64
		)
		if err := rows.Scan(&e.Revision, &e.Seq, &at, &e.Author, &e.Client, &e.Via, &e.Body, &e.Hash); err != nil {
			return err
		}
		if err := bodies.decodeEntry(&e); err != nil {
			return err
		}
		e.At = time.UnixMicro(at).UTC()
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
