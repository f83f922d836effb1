package store

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/database"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
)

// inlineBytes is the size up to which a batch comes with its entry in a listing.
const inlineBytes = 8 << 10

const partColumns = "last_seq, first_seq, form, previous, hash, earliest, latest, stored, gaps, bytes, digest, " +
	"archive, damage"

func insertPart(ctx context.Context, tx *sql.Tx, p *Part) error {
	_, err := tx.ExecContext(ctx, "INSERT INTO decision_parts ("+partColumns+", facets, sums, data) VALUES "+
		database.Placeholders(1, 16),
		p.End.Seq, p.Before.Seq+1, string(p.Form), p.Before.Hash, p.End.Hash, p.Earliest, p.Latest, p.Stored, p.Gaps,
		p.Bytes, p.Digest, p.Archive, p.Damage, []byte(p.Facets), p.Sums, p.Data)
	return err
}

// PartQuery selects parts.
type PartQuery struct {
	After, Before uint64 // parts with a row in (After, Before); Before 0 sets no end
	Since, Until  time.Time
	Form          Form // any that is in the log, if empty
	WithGaps      bool
	NewestFirst   bool
	Limit         int
	// Facets and small batches come unless Bare is set, and sums if Sums is.
	Bare, Sums bool
}

// Parts returns those that q selects.
func (s *Store) Parts(ctx context.Context, q PartQuery) ([]*Part, error) {
	ctx, cancel := context.WithTimeout(ctx, 4*Timeout)
	defer cancel()
	return readParts(ctx, s.db, q)
}

func readParts(ctx context.Context, db querier, q PartQuery) (parts []*Part, err error) {
	var where statement
	where.and("last_seq > ?", q.After)
	if q.Before != 0 {
		// The second condition lets the index start at the right place.
		where.and("first_seq < ? AND last_seq <= coalesce((SELECT min(last_seq) FROM decision_parts WHERE "+
			"last_seq >= ?), ?)",
			q.Before, q.Before, q.Before)
	}
	if !q.Since.IsZero() {
		where.and("latest >= ?", q.Since.UnixMicro())
	}
	if !q.Until.IsZero() {
		where.and("earliest <= ?", q.Until.UnixMicro())
	}
	if q.Form != "" {
		where.and("form = ?", string(q.Form))
	}
	if q.WithGaps {
		where.and("gaps > 0")
	}
	live, blobs, sums, order := "form <> 'pruned'", "NULL, NULL", "NULL", ""
	if q.Form == FormPruned {
		live = "true"
	}
	if !q.Bare {
		blobs = fmt.Sprintf("facets, CASE WHEN bytes <= %d THEN data END", inlineBytes)
	}
	if q.Sums {
		sums = "sums"
	}
	if q.NewestFirst {
		order = "DESC"
	}
	err = eachRow(ctx, db, func(rows *sql.Rows) error {
		var (
			p           Part
			last, first int64
		)
		err := rows.Scan(&last, &first, (*string)(&p.Form), &p.Before.Hash, &p.End.Hash, &p.Earliest, &p.Latest,
			&p.Stored, &p.Gaps,
			&p.Bytes, &p.Digest, &p.Archive, &p.Damage, (*[]byte)(&p.Facets), &p.Data, &p.Sums)
		p.Before.Seq, p.End.Seq, parts = uint64(max(first, 1)-1), uint64(last), append(parts, &p)
		return err
	}, fmt.Sprintf("SELECT %s, %s, %s FROM decision_parts WHERE %s%s ORDER BY last_seq %s LIMIT %d",
		partColumns, blobs, sums, live, where.text, order, q.Limit), where.args...)
	return parts, err
}

// BatchData returns the data of a batch, or false if it has been sealed or pruned since it was listed.
func (s *Store) BatchData(ctx context.Context, p *Part) (data []byte, found bool, err error) {
	if p.Data != nil {
		return p.Data, true, nil
	}
	ctx, cancel := context.WithTimeout(ctx, 4*Timeout)
	defer cancel()
	err = eachRow(ctx, s.db, func(rows *sql.Rows) error {
		found = true
		return rows.Scan(&data)
	}, "SELECT data FROM decision_parts WHERE last_seq = $1 AND form = 'batch'", p.End.Seq)
	return data, found, err
}

// Extent is where the decision log begins and ends.
type Extent struct {
	Oldest uint64 // the first row that is there; one past Head if there is none
	Head   logged.Link
	Last   time.Time // of the latest rows
	// Groundless is the last row from a release that did not log all that decided a delivery.
	Groundless uint64
}

// Extent returns the ends of the decision log.
func (s *Store) Extent(ctx context.Context) (e Extent, err error) {
	const query = `SELECT h.seq, h.hash, h.groundless,
		coalesce((SELECT min(seq) FROM decisions),
			(SELECT first_seq FROM decision_parts WHERE form <> 'pruned' ORDER BY last_seq LIMIT 1), h.seq + 1),
		coalesce((SELECT latest FROM decision_parts WHERE last_seq = h.seq),
			(SELECT last_at FROM decisions WHERE seq = h.seq), 0)
		FROM decision_head h`
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	var last int64
	err = s.db.QueryRowContext(ctx, query).Scan(&e.Head.Seq, &e.Head.Hash, &e.Groundless, &e.Oldest, &last)
	e.Last = time.UnixMicro(last).UTC()
	return e, err
}

// Holdings returns one for each form that has any parts.
func (s *Store) Holdings(ctx context.Context) (map[Form]Holding, error) {
	const query = `SELECT form, count(*), CAST(sum(last_seq - first_seq + 1) AS BIGINT), CAST(sum(bytes) AS BIGINT)
		FROM decision_parts GROUP BY form`
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	holdings := map[Form]Holding{}
	return holdings, eachRow(ctx, s.db, func(rows *sql.Rows) error {
		var (
			form string
			h    Holding
		)
		err := rows.Scan(&form, &h.Parts, &h.Rows, &h.Bytes)
		holdings[Form(form)] = h
		return err
	}, query)
}

// MarkDamaged adds gap to the log, unless one says already that p cannot be read. It reports whether it did.
func (s *Store) MarkDamaged(ctx context.Context, p *Part, gap *logged.Decision) (marked bool, err error) {
	err = s.withChain(ctx, func(c *chain) error {
		const mark = "UPDATE decision_parts SET damage = 'see its gap' WHERE last_seq = $1 AND first_seq = $2 AND " +
			"damage = ''"
		marked, err = changesRows(c.ExecContext(ctx, mark, p.End.Seq, p.Before.Seq+1))
		if !marked {
			return err
		}
		return c.add(ctx, gap)
	})
	return marked, err
}

// Prune removes some of the oldest rows if they ended, and were stored, before a time. It says so in the chain, which
// stays checkable from there. It returns how many went. Segments are left as FormPruned.
func (s *Store) Prune(ctx context.Context, node string, before time.Time) (pruned uint64, err error) {
	err = s.withChain(ctx, func(c *chain) error {
		last, count, rowsLeft, err := c.pruneRows(ctx, before)
		if err == nil && !rowsLeft {
			last, count, err = c.pruneParts(ctx, before.UnixMicro())
		}
		pruned = count
		if count == 0 || err != nil {
			return err
		}
		row := logged.NewPrune(last, count, time.Now())
		row.Node = node
		return c.add(ctx, row)
	})
	return pruned, err
}

func (c *chain) pruneParts(ctx context.Context, before int64) (last logged.Link, pruned uint64, err error) {
	const mostParts = 256
	parts, err := readParts(ctx, c, PartQuery{Bare: true, Limit: mostParts})
	for _, p := range parts {
		if max(p.Latest, p.Stored) >= before {
			break
		}
		last, pruned = p.End, pruned+p.Rows()
	}
	if pruned == 0 || err != nil {
		return last, 0, err
	}
	// A segment stays listed until its file is gone, so that a crash leaves no data beyond its time.
	_, err = c.ExecContext(ctx, "DELETE FROM decision_parts WHERE last_seq <= $1 AND form = 'batch'", last.Seq)
	if err == nil {
		_, err = c.ExecContext(ctx, "UPDATE decision_parts SET form = 'pruned' WHERE last_seq <= $1", last.Seq)
	}
	return last, pruned, err
}
