package store

import (
	"context"
	"database/sql"

	"github.com/telos-mqtt/telos/controlplane/internal/database"
)

// Note is a signed checkpoint, with what it is looked up by.
type Note struct {
	Series              string
	Number, DecisionSeq uint64
	Text                string
}

// AddNote stores n, unless one with its series and number is stored.
func (s *Store) AddNote(ctx context.Context, n Note) error {
	return s.exec(ctx, "INSERT INTO signed_checkpoints VALUES ($1, $2, $3, 0, $4) ON CONFLICT DO NOTHING",
		n.Series, n.Number, n.DecisionSeq, s.db.Storable(n.Text)) // a signature begins with a dash beyond ASCII
}

// Notes visits the checkpoints by series and number until visit fails: all, or those that the archive lacks.
func (s *Store) Notes(ctx context.Context, unarchived bool, visit func(Note) error) error {
	query := "SELECT series, number, decision_seq, note FROM signed_checkpoints WHERE (series, number) > ($1, $2)"
	if unarchived {
		query += " AND archived = 0"
	}
	for last := (Note{}); ; {
		var notes []Note
		err := eachRow(ctx, s.db, func(rows *sql.Rows) error {
			var number, seq int64
			err := rows.Scan(&last.Series, &number, &seq, database.Unescaped(&last.Text))
			last.Number, last.DecisionSeq = uint64(number), uint64(seq)
			notes = append(notes, last)
			return err
		}, query+" ORDER BY series, number LIMIT 1000", last.Series, int64(last.Number))
		for i := 0; err == nil && i < len(notes); i++ {
			err = visit(notes[i])
		}
		if err != nil || len(notes) == 0 {
			return err
		}
	}
}

// MarkNoteArchived notes that the archive has n.
func (s *Store) MarkNoteArchived(ctx context.Context, n Note) error {
	return s.exec(ctx, "UPDATE signed_checkpoints SET archived = 1 WHERE series = $1 AND number = $2",
		n.Series, n.Number)
}

// PruneNotes removes the checkpoints of rows before seq, but for the last of each series, which shows that none
// is missing after it.
func (s *Store) PruneNotes(ctx context.Context, seq uint64) error {
	return s.exec(ctx, `DELETE FROM signed_checkpoints WHERE (series, number) IN (
		SELECT c.series, c.number FROM signed_checkpoints c JOIN (
			SELECT series, max(number) AS kept FROM signed_checkpoints WHERE decision_seq < $1 GROUP BY series
		) k ON k.series = c.series AND c.number < k.kept)`, seq)
}
