package store

import (
	"context"
	"database/sql"
	"encoding/json"
	"time"
)

// Witness reads both logs as they were at one moment, taking nothing on trust.
type Witness struct {
	tx *sql.Tx
	// Changes and Decisions are where the database says that the logs end.
	Changes   Head
	Decisions Extent
	// Pruned is the row that the latest prune says it removed last.
	Pruned Link
}

// Witness calls read with a Witness that writers neither wait for nor disturb.
func (s *Store) Witness(ctx context.Context, read func(*Witness) error) error {
	options := &sql.TxOptions{ReadOnly: true}
	if s.isPostgres() {
		options.Isolation = sql.LevelRepeatableRead
	}
	tx, err := s.db.BeginTx(ctx, options)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // nothing was written
	w, at := &Witness{tx: tx}, int64(0)
	if err := tx.QueryRowContext(ctx, "SELECT revision, at, hash FROM head").Scan(&w.Changes.Revision, &at, &w.Changes.Hash); err != nil {
		return err
	}
	w.Changes.At = time.UnixMicro(at).UTC()
	if w.Decisions, err = readExtent(ctx, tx); err != nil {
		return err
	}
	prunes, err := readDecisions(ctx, tx, "WHERE kind <> 'delivery' AND kind = 'prune' ORDER BY seq + 0 DESC LIMIT 1")
	if err != nil {
		return err
	}
	if len(prunes) > 0 {
		w.Pruned = prunes[0].PrunedThrough()
	}
	return read(w)
}

// EachChange visits the change log in order. An entry is findable if the
// columns that searches go by, which no hash covers, agree with its body.
func (w *Witness) EachChange(ctx context.Context, visit func(e *Entry, findable bool)) error {
	return eachRow(ctx, w.tx, func(rows *sql.Rows) error {
		var (
			e            Entry
			revision, at int64
			kind, filter string
			body         struct{ Kind, Filter string }
		)
		if err := rows.Scan(&revision, &e.Seq, &at, &e.Author, &e.Client, &e.Via, &kind, &filter, &e.Body, &e.Hash); err != nil {
			return err
		}
		e.Revision, e.At = uint64(revision), time.UnixMicro(at).UTC()
		readable := json.Unmarshal([]byte(e.Body), &body) == nil
		visit(&e, readable && body.Kind == kind && indexKey(body.Filter) == filter)
		return nil
	}, "SELECT revision, seq, at, author, client, via, kind, filter, body, hash FROM changes ORDER BY revision, seq")
}

// EachDecision visits the decision log in order. A row is findable if it lies
// in the span of time that is noted for its block.
func (w *Witness) EachDecision(ctx context.Context, visit func(d *Decision, findable bool)) error {
	spans := map[int64][2]int64{}
	err := eachRow(ctx, w.tx, func(rows *sql.Rows) error {
		var block, earliest, latest int64
		err := rows.Scan(&block, &earliest, &latest)
		spans[block] = [2]int64{earliest, latest}
		return err
	}, "SELECT block, earliest, latest FROM decision_blocks")
	if err != nil {
		return err
	}
	var d Decision
	return eachRow(ctx, w.tx, func(rows *sql.Rows) error {
		if err := d.scan(rows); err != nil {
			return err
		}
		span, known := spans[int64(d.Seq/blockRows)]
		visit(&d, known && span[0] <= d.First.UnixMicro() && d.Last.UnixMicro() <= span[1])
		return nil
	}, "SELECT "+decisionColumns+" FROM decisions ORDER BY seq")
}
