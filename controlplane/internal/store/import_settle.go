package store

import (
	"context"
	"database/sql"
	"errors"

	"github.com/telos-mqtt/telos/policies"
)

// The commit of an import does not touch the table of the state, which catches up afterwards, oldest import first.
// Until it has, the reservations in force are those of the table followed by those of the log beyond Unsettled.

// Unsettled returns the place in the log beyond which the state may lack reservations, or the zero Position.
func (r Reader) Unsettled(ctx context.Context) (p Position, err error) {
	const query = "SELECT revision, settled - 1 FROM imports WHERE revision > 0 AND settled < total " +
		"ORDER BY revision LIMIT 1"
	err = r.from.QueryRowContext(ctx, query).Scan(&p.Revision, &p.Seq)
	if errors.Is(err, sql.ErrNoRows) {
		return Position{}, nil
	}
	return p, err
}

// Settler copies the rows of committed imports into the state. Several processes may do so at once.
type Settler struct {
	store   *Store
	current *unpacked
	removed map[string]bool // the keys of the filters that were unreserved after the current import
	known   uint64          // removed is complete up to this revision
}

// NewSettler returns a Settler for one goroutine.
func (s *Store) NewSettler() *Settler { return &Settler{store: s} }

// Step settles a page's worth of rows, and reports whether there may be more.
func (s *Settler) Step(ctx context.Context) (more bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	if place, err := s.store.Unsettled(ctx); err != nil || place.Revision == 0 {
		return false, err
	}
	return true, s.store.inTransaction(ctx, func(tx *sql.Tx) error {
		if err := s.store.limitIdling(ctx, tx); err != nil {
			return err
		}
		// Every change locks the head. Settlers do not queue for it, so a change waits for one of them at most.
		query := selectHead
		if s.store.db.IsPostgres() {
			query += " FOR UPDATE SKIP LOCKED"
		}
		head, err := scanHead(tx.QueryRowContext(ctx, query))
		if errors.Is(err, sql.ErrNoRows) {
			return nil
		} else if err == nil {
			_, err = s.step(ctx, tx, head.Revision)
		}
		return err
	})
}

// settleAll is for a transaction that holds the head and has written the state up to a revision.
func (s *Store) settleAll(ctx context.Context, tx *sql.Tx, revision uint64) (err error) {
	for settler, more := s.NewSettler(), true; more && err == nil; {
		more, err = settler.step(ctx, tx, revision)
	}
	return err
}

func (s *Settler) step(ctx context.Context, tx *sql.Tx, revision uint64) (found bool, err error) {
	place, err := Reader{tx}.Unsettled(ctx)
	if err != nil || place.Revision == 0 {
		return false, err
	}
	if err := s.follow(ctx, tx, place.Revision, revision); err != nil {
		return false, err
	}
	im := s.current.commit.Record.Import
	first, last, size := place.Seq+1, min(place.Seq+pageRows, im.Rows-1), 0
	var rows []stateRow
	err = s.current.read(ctx, tx, first, last, span{}, false, func(e *Entry) error {
		if !s.removed[indexKey(string(e.Record.Filter))] {
			rows = append(rows, stateRow{stateKey{Reservations, string(e.Record.Filter)}, e.Revision, e.Body, ""})
		}
		size += len(e.Body)
		if size < pageBytes {
			return nil
		}
		last = e.Seq
		return errEnough
	})
	if err != nil && !errors.Is(err, errEnough) {
		return false, err
	}
	if err := s.store.putRows(ctx, tx, rows, " WHERE state.revision < excluded.revision"); err != nil {
		return false, err
	}
	_, err = tx.ExecContext(ctx, "UPDATE imports SET settled = $1 WHERE id = $2", last+1, im.ID)
	return true, err
}

// follow reads the import of one revision, and what was unreserved from then until another.
func (s *Settler) follow(ctx context.Context, tx *sql.Tx, imported, until uint64) error {
	if s.current == nil || s.current.commit.Revision != imported {
		commits, err := Reader{tx}.imports(ctx, Query{Since: imported - 1, Until: imported})
		if err != nil || len(commits) == 0 {
			return errors.Join(err, errors.New("the log lacks the commit of an import"))
		}
		s.current, s.removed, s.known = unpack(commits[0]), map[string]bool{}, imported
	}
	if s.known == until {
		return nil
	}
	q := Query{Since: s.known, Until: until, Kind: policies.Unreserve}
	err := Reader{tx}.StoredEntries(ctx, q, func(e Entry) bool {
		s.removed[indexKey(string(e.Record.Filter))] = true
		return true
	})
	if err == nil {
		s.known = until
	}
	return err
}
