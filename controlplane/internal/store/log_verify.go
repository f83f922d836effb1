package store

import (
	"context"
	"database/sql"
	"encoding/json"
	"time"
)

// AllChanges visits the change log in order up to a revision, taking nothing on trust. An entry is findable if the
// columns that searches go by, which no hash covers, agree with its body.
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
		return nil
	}, "SELECT revision, seq, at, author, client, via, kind, filter, body, hash FROM changes WHERE revision <= $1 "+
		"ORDER BY revision, seq", until)
}
