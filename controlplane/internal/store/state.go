package store

import (
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"strconv"

	"github.com/telos-mqtt/telos/policies"
)

// StateKind names a kind of row in the state. The policy and the settings have
// none: they are few, and are read from the log.
type StateKind string

// The kinds of state.
const (
	Reservations     StateKind = "reservation"
	Withdrawals      StateKind = "withdrawal"
	Presubscriptions StateKind = "presubscription"
	Principals       StateKind = "principal"
	Tokens           StateKind = "token"
	Marked           StateKind = "marked" // the reservations at the last Mark
)

type stateKey struct {
	kind StateKind
	id   string
}

// stateRow is to be stored under its key. An empty body deletes.
type stateRow struct {
	stateKey
	revision     uint64
	body, secret string
}

// State calls visit for each stored object of one kind, as the change that would make it again. Reservations
// may be missing or outdated as Unsettled says.
func (r Reader) State(ctx context.Context, kind StateKind, visit func(Record)) error {
	return r.readState(ctx, kind, visit, "")
}

// StateOf is State for the one principal or token of that name, if there is one.
func (r Reader) StateOf(ctx context.Context, kind StateKind, name string, visit func(Record)) error {
	return r.readState(ctx, kind, visit, " AND id = $2", indexKey(name))
}

func (r Reader) readState(
	ctx context.Context, kind StateKind, visit func(Record), condition string, args ...any,
) error {
	query := "SELECT revision, body, secret FROM state WHERE kind = $1" + condition
	var (
		bodies       decoder
		record       Record
		revision     int64
		body, secret string
	)
	return eachRow(ctx, r.from, func(rows *sql.Rows) error {
		if err := rows.Scan(&revision, &body, &secret); err != nil {
			return err
		}
		if err := bodies.decode(body, &record); err != nil {
			return fmt.Errorf("the %s of revision %d: %w", kind, revision, err)
		}
		record.Revision, record.Secret = uint64(revision), secret
		visit(record)
		return nil
	}, query, append([]any{string(kind)}, args...)...)
}

// bulkStatements holds the statements of changes that act on all rows at once.
var bulkStatements = map[policies.ChangeKind][]string{
	policies.Clear: {
		"DELETE FROM state WHERE kind IN ('reservation', 'withdrawal', 'presubscription')",
		"UPDATE imports SET settled = total WHERE revision > 0 AND settled < total",
	},
	policies.Mark: {
		"DELETE FROM state WHERE kind = 'marked'",
		"INSERT INTO state SELECT 'marked', id, revision, body, secret FROM state WHERE kind = 'reservation'",
	},
}

func (s *Store) writeState(ctx context.Context, tx *sql.Tx, entries []Entry, after *policies.Snapshot) error {
	start := 0
	for i := range entries {
		if kind := entries[i].Record.Kind; kind != policies.Import && bulkStatements[kind] == nil {
			continue
		}
		if err := s.writeRows(ctx, tx, entries[start:i], after); err != nil {
			return err
		}
		if err := s.writeBulk(ctx, tx, &entries[i]); err != nil {
			return err
		}
		start = i
	}
	return s.writeRows(ctx, tx, entries[start:], after)
}

func (s *Store) writeBulk(ctx context.Context, tx *sql.Tx, e *Entry) error {
	switch e.Record.Kind {
	case policies.Import:
		return setImportRevision(ctx, tx, e.Record.Import.ID, e.Revision)
	case policies.Mark:
		if err := s.settleAll(ctx, tx, e.Revision); err != nil {
			return err
		}
	default:
	}
	for _, statement := range bulkStatements[e.Record.Kind] {
		if _, err := tx.ExecContext(ctx, statement); err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) writeRows(ctx context.Context, tx *sql.Tx, entries []Entry, after *policies.Snapshot) error {
	var kept []stateRow
	places := make(map[stateKey]int, len(entries)) // Postgres refuses a statement that writes one row twice
	for i := range entries {
		row, err := rowOf(&entries[i], after)
		if err != nil {
			return err
		}
		if place, again := places[row.stateKey]; again {
			kept[place] = row
		} else if row.kind != "" {
			places[row.stateKey], kept = len(kept), append(kept, row)
		}
	}
	stored := kept[:0]
	for _, row := range kept {
		if row.body != "" {
			stored = append(stored, row)
		} else if _, err := tx.ExecContext(ctx, "DELETE FROM state WHERE kind = $1 AND id = $2", string(row.kind),
			indexKey(row.id)); err != nil {
			return err
		}
	}
	return s.putRows(ctx, tx, stored, "")
}

// putRows replaces the rows that are there only if they meet a condition, which may be empty.
func (s *Store) putRows(ctx context.Context, tx *sql.Tx, stored []stateRow, condition string) error {
	return s.db.Insert(ctx, tx, "INSERT INTO state (kind, id, revision, body, secret)",
		"ON CONFLICT (kind, id) DO UPDATE SET revision = excluded.revision, body = excluded.body, secret = "+
			"excluded.secret"+condition,
		5, len(stored), func(i int) []any {
			row := &stored[i]
			return []any{string(row.kind), indexKey(row.id), int64(row.revision), row.body, row.secret}
		})
}

// rowOf returns what e does to the state: a row of no kind if it does nothing.
func rowOf(e *Entry, after *policies.Snapshot) (stateRow, error) {
	r := &e.Record
	row := stateRow{revision: e.Revision, body: e.Body, secret: r.Secret}
	switch r.Kind {
	case policies.Reserve, policies.Unreserve:
		row.stateKey = stateKey{Reservations, string(r.Filter)}
	case policies.Presubscribe, policies.Unpresubscribe:
		row.stateKey = stateKey{Presubscriptions, strconv.Quote(r.Client) + string(r.Filter)}
	case policies.PutPrincipal, policies.DeletePrincipal:
		row.stateKey = stateKey{Principals, r.Principal}
	case CreateToken, RevokeToken:
		row.stateKey = stateKey{Tokens, r.Key}
	case policies.Withdraw, policies.Lift:
		return withdrawalRow(r.Filter, after)
	default:
	}
	if r.Kind == policies.Unreserve || r.Kind == policies.Unpresubscribe || r.Kind == policies.DeletePrincipal ||
		r.Kind == RevokeToken {
		row.body = ""
	}
	return row, nil
}

// withdrawalRow reads the snapshot, because withdrawals on one filter add up.
func withdrawalRow(filter policies.Filter, after *policies.Snapshot) (stateRow, error) {
	row := stateRow{stateKey: stateKey{Withdrawals, string(filter)}}
	w, ok := after.Withdrawal(filter)
	if !ok {
		return row, nil
	}
	body, err := json.Marshal(policies.Change{
		Kind: policies.Withdraw, Filter: filter, Purposes: w.Purposes, Note: w.Note,
	})
	row.revision, row.body = w.Revision, string(body)
	return row, err
}
