package backup

import (
	"bytes"
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/controlplane/internal/database"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/internal/testenv"
)

// notBackedUp are the tables that a backup leaves out on purpose.
var notBackedUp = []string{
	"telos_schema", // the manifest has its version
	"nodes",        // the leases of running processes
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// site is a data folder and its database, seen through the database's own catalogue and not through the code under
// test.
type site struct {
	t        *testing.T
	dir, url string
}

func (s site) query(text string, args ...any) (found [][]any) {
	s.t.Helper()
	driver, name := "pgx", s.url
	if s.url == "" {
		driver, name = "sqlite", filepath.Join(s.dir, sqliteFile)
	}
	db, err := sql.Open(driver, name)
	must(s.t, err)
	defer db.Close()
	rows, err := db.Query(text, args...)
	must(s.t, err)
	defer rows.Close()
	for columns, _ := rows.Columns(); rows.Next(); {
		row, targets := make([]any, len(columns)), make([]any, len(columns))
		for i := range row {
			targets[i] = &row[i]
		}
		must(s.t, rows.Scan(targets...))
		found = append(found, row)
	}
	must(s.t, rows.Err())
	return found
}

// columnTypes returns the types of each table's columns.
func (s site) columnTypes() map[string][]string {
	text := `SELECT table_name, data_type FROM information_schema.columns WHERE table_schema = current_schema() ` +
		`ORDER BY ordinal_position`
	if s.url == "" {
		text = `SELECT t.name, lower(c.type) FROM sqlite_schema t, pragma_table_info(t.name) c WHERE t.type = ` +
			`'table' AND t.name NOT LIKE 'sqlite%' ORDER BY c.cid`
	}
	types := map[string][]string{}
	for _, row := range s.query(text) {
		if table := row[0].(string); !slices.Contains(notBackedUp, table) {
			types[table] = append(types[table], row[1].(string))
		}
	}
	return types
}

func (s site) contents() map[string][][]any {
	all := map[string][][]any{}
	for table := range s.columnTypes() {
		all[table] = s.query("SELECT * FROM " + table + " ORDER BY 1, 2")
	}
	return all
}

// filled returns a site with a row in every table, whatever tables there are.
func filled(t *testing.T, url string) site {
	s := site{t, t.TempDir(), url}
	db, err := store.Open(t.Context(), s.dir, url)
	must(t, err)
	must(t, errors.Join(db.Close(), os.WriteFile(filepath.Join(s.dir, lockFile), nil, 0o600)))
	for table, types := range s.columnTypes() {
		var marks []string
		var values []any
		for i, kind := range types {
			marks, values = append(marks, fmt.Sprint("$", i+1)), append(values, int64(i+1))
			switch kind {
			case "text":
				values[i] = fmt.Sprintf("0%d '%s'\r\n\\ é ", i, table)
			case "blob", "bytea":
				values[i] = []byte{0, 0xFF, '\\', byte(i)}
			case "bigint", "integer":
			default:
				t.Fatalf("%s has a column of type %s; teach backups and this test to carry it between the databases",
					table, kind)
			}
		}
		s.query("DELETE FROM " + table)
		s.query("INSERT INTO "+table+" VALUES ("+strings.Join(marks, ",")+")", values...)
	}
	return s
}

func (s site) backup(brokerData string) []byte {
	var file bytes.Buffer
	broker := func() (io.ReadCloser, error) { return io.NopCloser(strings.NewReader(brokerData)), nil }
	must(s.t, WriteStopped(s.t.Context(), &file, s.dir, s.url, "test", broker))
	return file.Bytes()
}

func restored(t *testing.T, file []byte, url string) site {
	s := site{t, t.TempDir(), url}
	_, err := Restore(t.Context(), bytes.NewReader(file), s.dir, url)
	must(t, err)
	return s
}

// incompressible returns text that fills several blocks.
func incompressible() string {
	data := make([]byte, 3*blockSize)
	rand.Read(data)
	return string(data)
}

func TestEveryTableGoesFromPostgresToSQLiteAndBack(t *testing.T) {
	postgres := testenv.StartPostgres(t)
	first, sessions := filled(t, postgres.NewDatabase(t)), incompressible()
	first.query(`INSERT INTO decision_row_blocks SELECT n, -n, n * 1000000000000 FROM ` +
		`generate_series(2::bigint, 12000) n`) // several batches
	want := first.contents()
	first.query("CREATE TABLE of_another_program (at TIMESTAMPTZ)")
	second := restored(t, first.backup(sessions), "")
	third := restored(t, second.backup(sessions), postgres.NewDatabase(t))
	for _, s := range []site{second, third} {
		got := s.contents()
		for table := range want {
			if !reflect.DeepEqual(got[table], want[table]) {
				t.Errorf("the table %s differs in %q", table, s.url)
			}
		}
		if data, _ := os.ReadFile(filepath.Join(s.dir, brokerFile)); string(data) != sessions || len(got) != len(want) {
			t.Errorf("%q has %d tables, and %d bytes of sessions", s.url, len(got), len(data))
		}
	}
}

func TestAFailedRestoreLeavesNothingAndCanBeRepeated(t *testing.T) {
	for name, target := range map[string]func(
		testing.TB,
	) string{"sqlite": func(testing.TB) string { return "" }, "postgres": testenv.PostgresURL} {
		t.Run(name, func(t *testing.T) {
			source := filled(t, "")
			file, s := source.backup(incompressible()), site{t, filepath.Join(t.TempDir(), "new"), target(t)}
			// All rows have been inserted by the time that this cut shows.
			if _, err := Restore(t.Context(), bytes.NewReader(file[:len(file)-1]), s.dir,
				s.url); !errors.Is(err, errCut) {
				t.Fatalf("got %v", err)
			}
			if _, err := os.Stat(s.dir); !errors.Is(err, fs.ErrNotExist) ||
				s.url != "" && len(s.query("SELECT * FROM changes")) > 0 {
				t.Fatalf("something was left: %v", err)
			}
			_, err := Restore(t.Context(), bytes.NewReader(file), s.dir, s.url)
			must(t, err)
			if !reflect.DeepEqual(s.contents(), source.contents()) {
				t.Error("the second try differs from the source")
			}
		})
	}
}

func readAllRecords(file []byte) error {
	r, _, err := newRecordReader(bytes.NewReader(file))
	for err == nil {
		_, _, err = r.next()
		if errors.Is(err, io.EOF) {
			return nil
		}
	}
	return err
}

func TestAnyCutOrChangedByteIsNoticed(t *testing.T) {
	file := filled(t, "").backup("sessions")
	must(t, readAllRecords(file))
	for i := range file {
		changed := slices.Clone(file)
		changed[i] ^= 1
		if readAllRecords(changed) == nil || readAllRecords(file[:i]) == nil {
			t.Fatalf("a change or a cut at byte %d of %d passes", i, len(file))
		}
	}
	if readAllRecords(append(file, 0)) == nil {
		t.Error("an added byte passes")
	}
}

func TestAWellFormedBackupOfTheWrongThingsIsRefused(t *testing.T) {
	tables, err := database.TablesAt(t.Context(), 1)
	must(t, err)
	right := manifest{Info{Schema: 1}, tables}
	for want, c := range map[string]struct {
		manifest
		records []string
	}{
		"use a newer Telos":      {manifest{Info{Schema: 9999}, tables}, nil},
		"tables are not those":   {manifest{Info{Schema: 1}, []database.Table{{Name: "other"}}}, nil},
		"changes is missing":     {right, []string{"Thead"}},
		"does not fit the table": {right, []string{"Thead", "Rt\x7f"}},
		"out of place":           {right, []string{"Thead", "Tchanges", "Tstate", "F../outside"}},
	} {
		var file bytes.Buffer
		w, err := newRecordWriter(&file, c.manifest)
		must(t, err)
		for _, record := range c.records {
			must(t, w.record(record[0], []byte(record[1:])))
		}
		must(t, w.finish())
		if _, err := Restore(t.Context(), &file, t.TempDir(), ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestAnOlderSchemaIsBackedUpAsItIsAndMigratedAfterTheRestore(t *testing.T) {
	old := site{t, t.TempDir(), ""}
	load, err := database.OpenRestore(t.Context(), old.dir, "", 1, nil)
	must(t, err)
	must(t, load.Close())
	old.query("UPDATE head SET revision = 7")
	s := restored(t, old.backup(""), "")
	db, err := store.Open(t.Context(), s.dir, "")
	must(t, err)
	must(t, db.Close())
	if got := s.contents(); got["head"][0][1] != int64(7) || len(got["decision_head"]) != 1 ||
		old.contents()["decision_head"] != nil {
		t.Errorf("restored: %v; source: %v", got, old.contents())
	}
}

// writerFunc lets a test act in the middle of a backup.
type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(data []byte) (int, error) { return f(data) }

func TestALiveBackupIsOfOneMoment(t *testing.T) {
	for name, source := range map[string]func(
		testing.TB,
	) string{"sqlite": func(testing.TB) string { return "" }, "postgres": testenv.PostgresURL} {
		t.Run(name, func(t *testing.T) {
			s := filled(t, source(t))
			db, err := store.Open(t.Context(), s.dir, s.url)
			must(t, err)
			defer db.Close()
			want, live := s.contents(), &Live{Store: db, Flush: func(context.Context) error { return nil }}
			var file bytes.Buffer
			must(t, live.Write(t.Context(), writerFunc(func(data []byte) (int, error) {
				s.query("DELETE FROM state")
				if live.Write(t.Context(), io.Discard) == nil {
					t.Error("two backups ran at once")
				}
				return file.Write(data)
			})))
			if got := restored(t, file.Bytes(), "").contents(); !reflect.DeepEqual(got, want) {
				t.Errorf("got %v, want %v", got, want)
			}
		})
	}
}
