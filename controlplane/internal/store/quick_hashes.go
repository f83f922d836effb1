package store

import (
	"context"
	"database/sql"
)

// QuickHash is a keyed hash of a principal's password. It is no part of the log or the state.
type QuickHash struct {
	Principal string
	StandsFor string // names the slow hash that it was checked against
	Hash      string
}

// QuickHashes calls visit for each stored QuickHash.
func (s *Store) QuickHashes(ctx context.Context, visit func(QuickHash)) error {
	return s.readQuickHashes(ctx, visit, "")
}

// QuickHashOf is QuickHashes for one principal.
func (s *Store) QuickHashOf(ctx context.Context, principal string, visit func(QuickHash)) error {
	return s.readQuickHashes(ctx, visit, " WHERE principal = $1", principal)
}

func (s *Store) readQuickHashes(ctx context.Context, visit func(QuickHash), condition string, args ...any) error {
	return eachRow(ctx, s.db, func(rows *sql.Rows) error {
		var h QuickHash
		err := rows.Scan(&h.Principal, &h.StandsFor, &h.Hash)
		if err == nil {
			visit(h)
		}
		return err
	}, "SELECT principal, stands_for, hash FROM quick_hashes"+condition, args...)
}

// PutQuickHashes stores each in place of its principal's last one. An empty Hash only removes that. The hashes must
// be sorted by principal, so that two nodes cannot wait for each other.
func (s *Store) PutQuickHashes(ctx context.Context, hashes []QuickHash) error {
	return s.inTransaction(ctx, func(tx *sql.Tx) (err error) {
		for _, h := range hashes {
			if h.Hash == "" {
				_, err = tx.ExecContext(ctx, "DELETE FROM quick_hashes WHERE principal = $1", h.Principal)
			} else {
				_, err = tx.ExecContext(ctx, `INSERT INTO quick_hashes VALUES ($1, $2, $3)
					ON CONFLICT (principal) DO UPDATE SET stands_for = excluded.stands_for, hash = excluded.hash`,
					h.Principal, h.StandsFor, h.Hash)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// DeleteQuickHashes removes them all.
func (s *Store) DeleteQuickHashes(ctx context.Context) error {
	return s.exec(ctx, "DELETE FROM quick_hashes")
}
