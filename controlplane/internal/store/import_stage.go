package store

import (
	"bytes"
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/hex"
	"encoding/json"
	"errors"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/controlplane/internal/precedence"
	"github.com/telos-mqtt/telos/policies"
)

// Other changes may have to wait for one transaction of an import, so each is kept to a few milliseconds.
const (
	pageRows    = 256
	pageBytes   = 48 << 10
	pagesAtOnce = 4
)

// Import is the entry of the log that puts many reservations in force. They are stored in pages beforehand.
type Import struct {
	ID   string `json:"id"`
	Rows int    `json:"rows"`
	// SHA256 is that of the rows' bodies, each followed by a line feed. Through it the hash chain covers them.
	SHA256 string `json:"sha256"`
	// Except lists the filters whose rows do not count, because another change to them overtook the import.
	Except []policies.Filter `json:"except,omitempty"`
}

// ErrGivenUp says that an import can no longer be committed, because its process was taken for dead.
var ErrGivenUp = errors.New("the import was given up")

type page struct {
	seq     int
	lastKey []byte
	bodies  string
}

// Stage stores reservations under a new id, in many short transactions. They mean nothing until the Import is appended
// to the log. run names this process.
func (s *Store) Stage(ctx context.Context, id, run string, reservations []*policies.Reservation) (Import, error) {
	err := s.exec(ctx, "INSERT INTO imports VALUES ($1, $2, $3, '', 0, 0)", id, run, len(reservations))
	sorted, sum := sortByKey(reservations), sha256.New()
	var (
		pages []page
		text  bytes.Buffer
	)
	for seq := 0; seq < len(sorted) && err == nil; {
		precedence.GiveWay()
		var rows int
		rows, err = encodePage(&text, sorted[seq:])
		if err != nil {
			break
		}
		sum.Write(text.Bytes())
		pages = append(pages, page{seq, []byte(sorted[seq+rows-1].key), text.String()})
		seq += rows
		if len(pages) == pagesAtOnce || seq == len(sorted) {
			err, pages = s.addPages(ctx, id, pages), pages[:0]
		}
	}
	if err != nil {
		return Import{}, err
	}
	staged := Import{ID: id, Rows: len(sorted), SHA256: hex.EncodeToString(sum.Sum(nil))}
	finish := "UPDATE imports SET sha256 = $1 WHERE id = $2"
	if s.db.Shared() {
		finish += " RETURNING pg_notify('" + channel + "', '" + string(Staged) + "')"
	}
	return staged, s.exec(ctx, finish, staged.SHA256, id)
}

type keyed struct {
	key string
	*policies.Reservation
}

func sortByKey(reservations []*policies.Reservation) []keyed {
	sorted := make([]keyed, len(reservations))
	for i, r := range reservations {
		sorted[i] = keyed{indexKey(string(r.Filter)), r}
	}
	slices.SortFunc(sorted, func(a, b keyed) int {
		precedence.GiveWay()
		return strings.Compare(a.key, b.key)
	})
	return sorted
}

// encodePage fills text with as many of rows as make a page.
func encodePage(text *bytes.Buffer, rows []keyed) (taken int, err error) {
	text.Reset()
	lines := json.NewEncoder(text)
	var c policies.Change
	for ; taken < min(len(rows), pageRows) && text.Len() < pageBytes && err == nil; taken++ {
		c = rows[taken].Change()
		err = lines.Encode(&c)
	}
	return taken, err
}

func (s *Store) addPages(ctx context.Context, id string, pages []page) error {
	return s.inTransaction(ctx, func(tx *sql.Tx) error {
		if err := s.limitIdling(ctx, tx); err != nil {
			return err
		}
		if err := setImportRevision(ctx, tx, id, 0); err != nil { // keeps Sweep away until the commit
			return err
		}
		return s.db.Insert(ctx, tx, "INSERT INTO import_pages (import_id, seq, last_key, bodies)", "", 4, len(pages),
			func(i int) []any { return []any{id, int64(pages[i].seq), pages[i].lastKey, pages[i].bodies} })
	})
}

// setImportRevision locks the row of an import that is neither committed nor given up.
func setImportRevision(ctx context.Context, tx *sql.Tx, id string, revision uint64) error {
	const update = "UPDATE imports SET revision = $1 WHERE id = $2 AND revision = 0"
	found, err := changesRows(tx.ExecContext(ctx, update, revision, id))
	if err == nil && !found {
		return ErrGivenUp
	}
	return err
}

// Pending is an import that is not in force yet.
type Pending struct {
	Import    // without a SHA256 while its pages are being stored
	Run       string
	Committed bool
}

// PendingImports returns the imports that are staged, or committed after a revision.
func (s *Store) PendingImports(ctx context.Context, after uint64) (pending []Pending, err error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	err = eachRow(ctx, s.db, func(rows *sql.Rows) error {
		var p Pending
		err := rows.Scan(&p.ID, &p.Run, &p.Rows, &p.SHA256, &p.Committed)
		pending = append(pending, p)
		return err
	}, "SELECT id, run, total, sha256, revision > 0 FROM imports WHERE revision = 0 OR revision > $1", after)
	return pending, err
}

// GiveUp leaves an import to Sweep, unless it is committed.
func (s *Store) GiveUp(ctx context.Context, id string) error {
	return s.exec(ctx, "UPDATE imports SET revision = -1 WHERE id = $1 AND revision = 0", id)
}

// Sweep removes a few pages of an import that was given up. It reports whether it found any such import.
func (s *Store) Sweep(ctx context.Context) (found bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	const query = `SELECT id, coalesce((SELECT min(seq) FROM import_pages WHERE import_id = id), -1) FROM imports
		WHERE revision < 0 LIMIT 1`
	var (
		id    string
		first int
	)
	switch err := s.db.QueryRowContext(ctx, query).Scan(&id, &first); {
	case errors.Is(err, sql.ErrNoRows):
		return false, nil
	case err != nil:
		return false, err
	case first < 0:
		return true, s.exec(ctx, "DELETE FROM imports WHERE id = $1", id)
	}
	return true, s.exec(ctx, "DELETE FROM import_pages WHERE import_id = $1 AND seq < $2", id,
		first+pagesAtOnce*pageRows)
}
