package store

import (
	"context"
	"database/sql"
	"encoding/json"
	"math"
	"time"
)

// AllChanges visits the change log in order up to a revision, taking nothing on trust. An entry is findable if the
// columns that searches go by, which no hash covers, agree with its body. An Import is followed by all its stored rows,
// as entries without a hash.
func (s *Store) AllChanges(ctx context.Context, until uint64, visit func(e *Entry, findable bool)) error {
	return eachRow(ctx, s.db, func(rows *sql.Rows) error {
		var (
			e            Entry
			revision, at int64
			kind, filter string
			body         struct{ Kind, Filter string }
		)
		if err := rows.Scan(&revision, &e.Seq, &at, &e.Author, &e.Client, &e.Via, &kind, &filter, &e.Body,
			&e.Hash); err != nil {
			return err
		}
		e.Revision, e.At = uint64(revision), time.UnixMicro(at).UTC()
		readable := json.Unmarshal([]byte(e.Body), &body) == nil
		visit(&e, readable && body.Kind == kind && indexKey(body.Filter) == filter)
		if im := ImportIn(e.Body); im != nil {
			return s.allRows(ctx, e, im, visit)
		}
		return nil
	}, "SELECT revision, seq, at, author, client, via, kind, filter, body, hash FROM changes WHERE revision <= $1 "+
		"ORDER BY revision, seq", until)
}

func (s *Store) allRows(ctx context.Context, row Entry, im *Import, visit func(e *Entry, findable bool)) error {
	var (
		bodies      decoder
		record      Record
		previousKey string
	)
	row.Hash, row.Seq = "", 0
	return eachPage(ctx, s.db, im.ID, math.MinInt32, math.MaxInt32, false, func(p *page) error {
		lines := p.lines()
		for i, body := range lines {
			readable := bodies.decode(body, &record) == nil
			key := indexKey(string(record.Filter))
			inPlace := p.seq+i == row.Seq && i < pageRows && (i < len(lines)-1 || key == string(p.lastKey))
			row.Body = body
			visit(&row, readable && inPlace && key > previousKey)
			row.Seq, previousKey = row.Seq+1, key
		}
		return nil
	})
}
