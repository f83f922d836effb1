package store

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/policies"
)

// errEnough ends a read whose visitor wants no more.
var errEnough = errors.New("no more is wanted")

func errMissingRows(im *Import) error {
	return fmt.Errorf("the import %s lacks some of its %d rows", im.ID, im.Rows)
}

func (p *page) lines() []string { return strings.Split(strings.TrimSuffix(p.bodies, "\n"), "\n") }

// eachPage visits the pages of an import that hold the rows from first to last, as far as they exist.
func eachPage(
	ctx context.Context, db querier, id string, first, last int, backward bool, visit func(*page) error,
) error {
	query := `SELECT seq, last_key, bodies FROM import_pages WHERE import_id = $1 AND seq <= $3
		AND seq >= coalesce((SELECT max(seq) FROM import_pages WHERE import_id = $1 AND seq <= $2), $2) ORDER BY seq`
	if backward {
		query += " DESC"
	}
	return eachRow(ctx, db, func(rows *sql.Rows) error {
		var p page
		if err := rows.Scan(&p.seq, &p.lastKey, &p.bodies); err != nil {
			return err
		}
		return visit(&p)
	}, query, id, first, last)
}

// eachBody visits the rows of an import from first to last, and fails if one is missing.
func eachBody(
	ctx context.Context, db querier, im *Import, first, last int, backward bool, visit func(seq int, body string) error,
) error {
	if first > last {
		return nil
	}
	next, end, step, inOrder := first, last+1, 1, slices.All[[]string]
	if backward {
		next, end, step, inOrder = last, first-1, -1, slices.Backward[[]string]
	}
	err := eachPage(ctx, db, im.ID, first, last, backward, func(p *page) error {
		for i, body := range inOrder(p.lines()) {
			if p.seq+i != next || next == end {
				continue
			}
			if err := visit(next, body); err != nil {
				return err
			}
			next += step
		}
		return nil
	})
	if err == nil && next != end {
		return errMissingRows(im)
	}
	return err
}

// ImportSum adds up the rows of an import.
type ImportSum struct {
	of   *Import
	hash hash.Hash
	rows int
}

// NewSum returns the sum of none of the import's rows.
func (im *Import) NewSum() *ImportSum { return &ImportSum{of: im, hash: sha256.New()} }

// Add takes the next row.
func (s *ImportSum) Add(body string) {
	_, _ = io.WriteString(s.hash, body+"\n") // a hash takes everything
	s.rows++
}

// Matches reports whether the rows were those that the import names.
func (s *ImportSum) Matches() bool {
	return s.rows == s.of.Rows && hex.EncodeToString(s.hash.Sum(nil)) == s.of.SHA256
}

// ImportedRows visits all rows of an import, also those that it excepts. It fails at the end if any was altered.
func (r Reader) ImportedRows(ctx context.Context, im *Import, visit func(*policies.Change)) error {
	var (
		bodies decoder
		row    Record
	)
	sum := im.NewSum()
	err := eachBody(ctx, r.from, im, 0, im.Rows-1, false, func(_ int, body string) error {
		sum.Add(body)
		err := bodies.decode(body, &row)
		if err == nil {
			visit(&row.Change)
		}
		return err
	})
	if err == nil && !sum.Matches() {
		return fmt.Errorf("the rows of the import %s do not match its hash", im.ID)
	}
	return err
}

// unpacked turns the rows of a committed import into entries of the log. They share its time, origin and hash.
type unpacked struct {
	commit Entry
	except map[policies.Filter]bool
	bodies decoder
}

func unpack(commit Entry) *unpacked {
	u := &unpacked{commit: commit, except: map[policies.Filter]bool{}}
	for _, filter := range commit.Record.Import.Except {
		u.except[filter] = true
	}
	return u
}

// entry fills e with a row, and reports whether the row counts.
func (u *unpacked) entry(seq int, body string, e *Entry) (counts bool, err error) {
	c := &u.commit
	e.Position, e.At, e.Origin, e.Body, e.Hash = Position{c.Revision, seq}, c.At, c.Origin, body, c.Hash
	err = u.bodies.decodeEntry(e)
	return err == nil && !u.except[e.Record.Filter], err
}

// read visits the entries from first to last whose filters lie in a span.
func (u *unpacked) read(
	ctx context.Context, db querier, first, last int, keys span, backward bool, visit func(*Entry) error,
) error {
	var e Entry
	return eachBody(ctx, db, u.commit.Record.Import, first, last, backward, func(seq int, body string) error {
		counts, err := u.entry(seq, body, &e)
		if !counts || !keys.holds(indexKey(string(e.Record.Filter))) {
			return err
		}
		return visit(&e)
	})
}

// locate returns the rows among which are all whose filters lie in a span.
func (r Reader) locate(ctx context.Context, im *Import, keys span) (first, last int, err error) {
	const pageOf = "SELECT seq FROM import_pages WHERE import_id = $1 AND last_key >= $%d ORDER BY last_key LIMIT 1"
	query := fmt.Sprintf("SELECT coalesce(("+pageOf+"), $4), coalesce(("+pageOf+"), $4)", 2, 3)
	err = r.from.QueryRowContext(ctx, query, im.ID, []byte(keys.from), []byte(keys.to), im.Rows).Scan(&first, &last)
	if keys.to == "" {
		last = im.Rows
	}
	return first, min(last+pageRows, im.Rows) - 1, err
}

// imports returns the entries that commit the imports of the revisions in (since, until].
func (r Reader) imports(ctx context.Context, q Query) (commits []Entry, err error) {
	q = Query{Since: q.Since, Until: q.Until, NewestFirst: q.NewestFirst, Kind: policies.Import}
	err = r.StoredEntries(ctx, q, func(e Entry) bool {
		commits = append(commits, e)
		return true
	})
	return commits, err
}

// Unpacker turns what AllChanges gives into what Entries gives.
type Unpacker struct {
	current *unpacked
	bodies  decoder
}

// Unpack decodes the next entry, and reports whether it is a change in its own right.
func (u *Unpacker) Unpack(e *Entry) (counts bool, err error) {
	if u.current != nil && e.IsRowOf(u.current.commit.Revision) {
		return u.current.entry(e.Seq, e.Body, e)
	}
	u.current = nil
	if err := u.bodies.decodeEntry(e); err != nil {
		return false, err
	}
	if e.Record.Import != nil {
		u.current = unpack(*e)
	}
	return u.current == nil, nil
}

// IsRowOf reports whether e, as AllChanges gives it, is a row of the import that a revision commits.
func (e *Entry) IsRowOf(revision uint64) bool { return e.Hash == "" && e.Revision == revision }
