package store

import (
	"context"
	"database/sql"
	"errors"
	"slices"
	"time"
)

// ChunkBytes is the size of the pieces in which the database holds a segment, so that a search reads only a few.
const ChunkBytes = 64 << 10

// chunksAtOnce keeps each transaction short, since on SQLite a change of policy waits for it.
const chunksAtOnce = 16

// ErrResealed says that somebody else has sealed or pruned the batches meanwhile.
var ErrResealed = errors.New("the batches are gone")

// Seal replaces batches, which follow each other, with the segment p whose file is data.
func (s *Store) Seal(ctx context.Context, batches int, p *Part, data []byte) error {
	chunks := slices.Collect(slices.Chunk(data, ChunkBytes))
	for first := 0; first < len(chunks); first += chunksAtOnce {
		err := s.inTransaction(ctx, func(tx *sql.Tx) error {
			const again = "ON CONFLICT (digest, number) DO UPDATE SET written = excluded.written"
			return s.db.Insert(ctx, tx, "INSERT INTO decision_chunks", again, 4, min(chunksAtOnce, len(chunks)-first),
				func(i int) []any { return []any{p.Digest, first + i, time.Now().UnixMicro(), chunks[first+i]} })
		})
		if err != nil {
			return err
		}
	}
	return s.inTransaction(ctx, func(tx *sql.Tx) error {
		const remove = "DELETE FROM decision_parts WHERE form = 'batch' AND last_seq > $1 AND last_seq <= $2"
		result, err := tx.ExecContext(ctx, remove, p.Before.Seq, p.End.Seq)
		if err != nil {
			return err
		}
		if removed, err := result.RowsAffected(); err != nil || removed != int64(batches) {
			return errors.Join(err, ErrResealed)
		}
		return insertPart(ctx, tx, p)
	})
}

func (s *Store) inTransaction(ctx context.Context, work func(*sql.Tx) error) error {
	defer s.db.QueueToWrite()()
	ctx, cancel := context.WithTimeout(ctx, 4*Timeout)
	defer cancel()
	tx, err := s.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // does nothing after the commit
	if err := work(tx); err != nil {
		return err
	}
	return tx.Commit()
}

// Chunks returns count chunks of a segment joined, from the number first on. It stops short at one that is missing.
func (s *Store) Chunks(ctx context.Context, digest string, first, count int64) (data []byte, err error) {
	const query = "SELECT number, data FROM decision_chunks WHERE digest = $1 AND number >= $2 AND number < $3 " +
		"ORDER BY number"
	ctx, cancel := context.WithTimeout(ctx, 4*Timeout)
	defer cancel()
	data = make([]byte, 0, count*ChunkBytes)
	err = eachRow(ctx, s.db, func(rows *sql.Rows) error {
		var (
			number int64
			chunk  sql.RawBytes
		)
		err := rows.Scan(&number, &chunk)
		if (number-first)*ChunkBytes == int64(len(data)) {
			data = append(data, chunk...)
		}
		return err
	}, query, digest, first, first+count)
	return data, err
}

// MarkArchived notes that an archive has p's file, and drops the database's copy.
func (s *Store) MarkArchived(ctx context.Context, p *Part, archive string) error {
	// One that was pruned meanwhile must lose its file in the archive too.
	const mark = `UPDATE decision_parts SET archive = $1, form = CASE WHEN form = 'sealed' THEN 'archived' ELSE form END
		WHERE last_seq = $2 AND digest = $3`
	if err := s.exec(ctx, mark, archive, p.End.Seq, p.Digest); err != nil {
		return err
	}
	return s.dropChunks(ctx, p.Digest, p.Bytes/ChunkBytes+1)
}

// Forget removes the last of a pruned segment from the database.
func (s *Store) Forget(ctx context.Context, p *Part) error {
	if err := s.dropChunks(ctx, p.Digest, p.Bytes/ChunkBytes+1); err != nil {
		return err
	}
	return s.exec(ctx, "DELETE FROM decision_parts WHERE last_seq = $1 AND form = 'pruned'", p.End.Seq)
}

// dropChunks goes from the last to the first, by which SweepChunks finds what is left.
func (s *Store) dropChunks(ctx context.Context, digest string, count int64) error {
	for count > 0 {
		count = max(count-8*chunksAtOnce, 0)
		if err := s.exec(ctx, "DELETE FROM decision_chunks WHERE digest = $1 AND number >= $2", digest,
			count); err != nil {
			return err
		}
	}
	return nil
}

// SweepChunks removes the chunks that an interrupted sealing or archiving left behind before a time.
func (s *Store) SweepChunks(ctx context.Context, before time.Time) error {
	const query = `SELECT digest FROM decision_chunks WHERE number = 0 AND written < $1
		EXCEPT SELECT digest FROM decision_parts WHERE form = 'sealed'`
	var strays []string
	err := eachRow(ctx, s.db, func(rows *sql.Rows) error {
		strays = append(strays, "")
		return rows.Scan(&strays[len(strays)-1])
	}, query, before.UnixMicro())
	for _, digest := range strays {
		err = errors.Join(err, s.dropChunks(ctx, digest, 1))
	}
	return err
}

// Keep reports whether run is the one to seal, archive and prune, and makes it so for a term if nobody is. It goes by
// the nodes' clocks, since two keepers at once only waste work.
func (s *Store) Keep(ctx context.Context, run string, term time.Duration) (bool, error) {
	if !s.db.Shared() {
		return true, nil
	}
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	const claim = "UPDATE decision_keeper SET run = $1, until = $2 WHERE run = $1 OR until < $3 OR until > $4"
	now := time.Now()
	return changesRows(s.db.ExecContext(ctx, claim, run, now.Add(term).UnixMicro(), now.UnixMicro(),
		now.Add(2*term).UnixMicro()))
}
