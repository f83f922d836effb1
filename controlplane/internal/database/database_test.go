package database

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openIn(t *testing.T, dir string) *DB {
	t.Helper()
	db, err := Open(t.Context(), dir, "")
	must(t, err)
	t.Cleanup(func() { db.Close() })
	return db
}

func TestAPinnedConnectionClaimsAgainAndRetriesOnce(t *testing.T) {
	claims := 0
	pinned := openIn(t, t.TempDir()).Pin(func(ctx context.Context, conn *sql.Conn) error {
		claims++
		_, err := conn.ExecContext(ctx, "CREATE TEMP TABLE claim (x)") // fails on a connection that has claimed before
		return err
	})
	defer pinned.Disconnect()
	broken := errors.New("broken")
	for i, c := range []struct {
		failures, wantRuns, wantClaims int
		want                           error
	}{
		{1, 1, 1, broken}, // a new connection cannot have died unnoticed
		{0, 1, 2, nil},
		{0, 1, 2, nil},
		{1, 2, 3, nil},
		{9, 2, 4, broken},
	} {
		runs := 0
		err := pinned.With(t.Context(), func(*sql.Conn) error {
			runs++
			if runs <= c.failures {
				return broken
			}
			return nil
		})
		if !errors.Is(err, c.want) || runs != c.wantRuns || claims != c.wantClaims {
			t.Fatalf("use %d: got %v after %d runs and %d claims, want %+v", i, err, runs, claims, c)
		}
	}
}

func TestInsertWritesEachRowOnceHoweverTheyAreGrouped(t *testing.T) {
	db := openIn(t, t.TempDir())
	db.dialect.rowsPerInsert = 3
	for count := range 9 {
		tx, err := db.BeginTx(t.Context(), nil)
		must(t, err)
		_, err = tx.ExecContext(t.Context(), "CREATE TABLE letters (place, letter)")
		must(t, err)
		const letters = "abcdefgh"
		must(t, db.Insert(t.Context(), tx, "INSERT INTO letters", "", 2, count, func(i int) []any {
			return []any{i, letters[i : i+1]}
		}))
		var got string
		const read = "SELECT coalesce(group_concat(letter, '' ORDER BY place), '') FROM letters"
		must(t, tx.QueryRowContext(t.Context(), read).Scan(&got))
		if got != letters[:count] {
			t.Errorf("%d rows were stored as %q", count, got)
		}
		must(t, tx.Rollback())
	}
}

func TestStorableTextReadsBackTheSame(t *testing.T) {
	for _, db := range []*DB{{}, {encodingProblem: "its encoding is LATIN1"}} {
		for _, text := range []string{"", "plain", "車/7", quotedMark + `"looks escaped"`} {
			stored, got := db.Storable(text), ""
			must(t, Unescaped(&got).Scan(stored))
			if got != text || db.encodingProblem != "" && strings.Contains(stored, "車") {
				t.Errorf("%q was stored as %q and read as %q", text, stored, got)
			}
		}
	}
}

func TestANewerSchemaIsRefused(t *testing.T) {
	dir := t.TempDir()
	db := openIn(t, dir)
	_, err := db.ExecContext(t.Context(), "INSERT INTO "+schemaTable+" (version_id, is_applied) VALUES (9999, true)")
	must(t, err)
	must(t, db.Close())
	_, err = Open(t.Context(), dir, "")
	if err == nil || !strings.Contains(err.Error(), "run a newer Telos") {
		t.Errorf("got %v", err)
	}
}

func TestAFolderHasOneHolderAtATime(t *testing.T) {
	dir := t.TempDir()
	for range 2 {
		lock, err := LockFolder(dir)
		must(t, err)
		_, err = LockFolder(dir)
		if !errors.Is(err, ErrInUse) {
			t.Errorf("the second holder got %v", err)
		}
		must(t, lock.Close())
	}
}
