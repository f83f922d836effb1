package releases

import (
	"archive/zip"
	"database/sql"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/jackc/pgx/v5"
	_ "modernc.org/sqlite" // to damage a recording

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/testenv"
)

// stored is the folder of something that a release stored, with what the release said when it opened that again.
type stored string

// What each release has stored, as folders of its recording.
const (
	crashedOnSQLite   = "sqlite"   // the data folder after kill -9
	stoppedOnPostgres = "postgres" // the database, and the data folder after a stop while the database was down
	backupOfSQLite    = "sqlite-backup"
	backupOfPostgres  = "postgres-backup"
)

func (s stored) path(name string) string { return filepath.Join(string(s), name) }

func TestStoredDataOpensWhole(t *testing.T) {
	t.Parallel()
	forEachRelease(t, func(t *testing.T, r release) {
		postgres := testenv.StartPostgres(t)
		for _, c := range []struct {
			name, folder string
			onPostgres   bool
		}{
			{"data folder", crashedOnSQLite, false},
			{"Postgres database", stoppedOnPostgres, true},
			{"backup of SQLite", backupOfSQLite, false},
			{"backup of SQLite, on Postgres", backupOfSQLite, true},
			{"backup of Postgres", backupOfPostgres, true},
			{"backup of Postgres, on SQLite", backupOfPostgres, false},
		} {
			t.Run(c.name, func(t *testing.T) {
				t.Parallel()
				data, database := stored(r.path(c.folder)), ""
				if c.onPostgres {
					database = postgres.NewDatabase(t)
				}
				s := data.unpack(t, database)
				s.Start()
				report(t, data.repeatQuestions(t, s))
				report(t, data.audit(t, s))
				report(t, repeatVisits(t, s, readJSON[[]visit](t, data.path("visits.json"))))

				// The logs now hold rows of both versions.
				s.Restart()
				report(t, data.audit(t, s))
			})
		}
	})
}

// A command line that was upgraded first must find the old server that is still running.
func TestServerFileIsStillRead(t *testing.T) {
	t.Parallel()
	forEachRelease(t, func(t *testing.T, r release) {
		folder, s := stored(r.path(crashedOnSQLite)).unpack(t, "").Data, harness.Start(t)
		file := filepath.Join(folder, "server.json")
		writeFile(t, file, regexp.MustCompile(`http://[0-9.:]+`).ReplaceAllLiteralString(readFile(t, file), s.HTTP))
		telos(t, "settings", "--data", folder, "--token", s.Token)
	})
}

func TestGuardSeesLostData(t *testing.T) {
	t.Parallel()
	t.Run("messages and an edited row", func(t *testing.T) {
		t.Parallel()
		data := stored(firstRelease.path(crashedOnSQLite))
		s := data.unpack(t, "")
		must(t, os.Remove(filepath.Join(s.Data, "broker.db")))
		database, err := sql.Open("sqlite", filepath.Join(s.Data, "telos.db"))
		must(t, err)
		_, err = database.Exec("UPDATE decisions SET count = 99 WHERE kind = 'publish'")
		must(t, err)
		must(t, database.Close())
		s.Start()
		expectBreak(t, data.repeatQuestions(t, s), "count was 1, and is 99")
		expectBreak(t, data.audit(t, s), "does not match its hash")
		expectBreak(t, repeatVisits(t, s, readJSON[[]visit](t, data.path("visits.json"))[:1]), "queued")
	})
	t.Run("the spool", func(t *testing.T) {
		t.Parallel()
		data := stored(firstRelease.path(stoppedOnPostgres))
		s := data.unpack(t, testenv.PostgresURL(t))
		must(t, os.Remove(filepath.Join(s.Data, "decisions.spool")))
		s.Start()
		expectBreak(t, data.repeatQuestions(t, s), "/v1/decisions/export")
	})
}

// unpack returns a server, yet to be started, on a copy of the data. An empty database means SQLite.
func (s stored) unpack(t *testing.T, database string) *harness.Server {
	t.Helper()
	// Any retention would one day prune the recording.
	server := harness.New(t, "--audit-retention", "0", "--db", database)
	if _, err := os.Stat(s.path("backup")); err == nil {
		telos(t, "restore", s.path("backup"), "--data", server.Data, "--db", database)
		return server
	}
	archive, err := zip.OpenReader(s.path("data.zip"))
	must(t, err)
	defer archive.Close()
	must(t, os.Mkdir(server.Data, 0o700))
	must(t, os.CopyFS(server.Data, archive))
	if database != "" {
		conn, err := pgx.Connect(t.Context(), database)
		must(t, err)
		defer conn.Close(t.Context())
		_, err = conn.Exec(t.Context(), readFile(t, s.path("database.sql")))
		must(t, err)
	}
	return server
}

func (s stored) repeatQuestions(t *testing.T, server *harness.Server) []string {
	t.Helper()
	return repeatQuestions(t, server, readJSON[[]question](t, s.path("questions.json")))
}

// audit checks both logs against the release's checkpoint, and decides every row again.
func (s stored) audit(t *testing.T, server *harness.Server) (breaks []string) {
	t.Helper()
	for _, args := range [][]string{{"audit", "verify", "--checkpoint", s.path("checkpoint.json")},
		{"audit", "replay"}} {
		output, err := harness.Command(harness.Binary(t), append(args, "--data", server.Data)...).CombinedOutput()
		if err != nil {
			breaks = append(breaks, fmt.Sprintf("telos %q: %v\n%s", args, err, output))
		}
	}
	return breaks
}
