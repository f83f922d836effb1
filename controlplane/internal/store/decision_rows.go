package store

import (
	"context"
	"database/sql"
	"math"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
)

// Up to schema 3 the decision log had a row of the table "decisions" for each of its own. Those rows stay where they
// are until they are pruned, and the parts continue their chain.

// blockRows is the size of a block, which the schema's indexes repeat.
const blockRows = 8192

const decisionColumns = "seq, allowed, revision, count, first_at, last_at, " +
	"node, kind, client, principal, topic, purpose, reason, basis, detail, hash"

func scanDecision(rows *sql.Rows, d *logged.Decision) error {
	var seq, allowed, revision, count, first, last int64
	err := rows.Scan(&seq, &allowed, &revision, &count, &first, &last, &d.Node, (*string)(&d.Kind), &d.Client,
		&d.Principal,
		&d.Topic, (*string)(&d.Purpose), (*string)(&d.Reason), (*string)(&d.Basis), &d.Detail, &d.Hash)
	d.Seq, d.Allowed, d.Revision, d.Count = uint64(seq), allowed != 0, uint64(revision), uint64(count)
	d.First, d.Last = time.UnixMicro(first).UTC(), time.UnixMicro(last).UTC()
	d.ReadDetail()
	return err
}

// readDecisions returns the rows that "SELECT ... FROM decisions" and rest give.
func readDecisions(ctx context.Context, db querier, rest string, args ...any) (found []logged.Decision, err error) {
	err = eachRow(ctx, db, func(rows *sql.Rows) error {
		found = append(found, logged.Decision{})
		return scanDecision(rows, &found[len(found)-1])
	}, "SELECT "+decisionColumns+" FROM decisions "+rest, args...)
	return found, err
}

// AllRows visits the rows of the table in order, taking nothing on trust. A row is findable if it lies in the span of
// time that is noted for its block.
func (s *Store) AllRows(ctx context.Context, after uint64, visit func(d *logged.Decision, findable bool) bool) error {
	for {
		rows, err := readDecisions(ctx, s.db, "WHERE seq > $1 ORDER BY seq LIMIT $2", after, blockRows)
		if err != nil || len(rows) == 0 {
			return err
		}
		after = rows[len(rows)-1].Seq
		spans := map[uint64][2]int64{}
		err = eachRow(ctx, s.db, func(found *sql.Rows) error {
			var block, earliest, latest int64
			err := found.Scan(&block, &earliest, &latest)
			spans[uint64(block)] = [2]int64{earliest, latest}
			return err
		}, "SELECT block, earliest, latest FROM decision_row_blocks WHERE block >= $1 AND block <= $2",
			rows[0].Seq/blockRows, after/blockRows)
		if err != nil {
			return err
		}
		for i := range rows {
			d := &rows[i]
			span, known := spans[d.Seq/blockRows]
			if !visit(d, known && span[0] <= d.First.UnixMicro() && d.Last.UnixMicro() <= span[1]) {
				return nil
			}
		}
	}
}

// pruneRows removes some of the oldest rows if they ended before a time. It returns the link of the last that went,
// and whether any is left.
func (c *chain) pruneRows(
	ctx context.Context, before time.Time,
) (last logged.Link, pruned uint64, left bool, err error) {
	const mostRows = 2000 // keeps the transaction short
	oldest, err := readDecisions(ctx, c, "ORDER BY seq LIMIT $1", mostRows)
	for pruned < uint64(len(oldest)) && oldest[pruned].Last.Before(before) {
		pruned++
	}
	if pruned == 0 || err != nil {
		return last, 0, len(oldest) > 0, err
	}
	last = logged.Link{Seq: oldest[pruned-1].Seq, Hash: oldest[pruned-1].Hash}
	if _, err := c.ExecContext(ctx, "DELETE FROM decisions WHERE seq <= $1", last.Seq); err != nil {
		return last, 0, true, err
	}
	emptied := (last.Seq + 1) / blockRows
	if pruned == uint64(len(oldest)) && pruned < mostRows {
		emptied = math.MaxInt64
	}
	_, err = c.ExecContext(ctx, "DELETE FROM decision_row_blocks WHERE block < $1", emptied)
	return last, pruned, true, err
}
