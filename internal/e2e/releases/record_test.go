package releases

import (
	"archive/zip"
	"bytes"
	"flag"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/internal/testenv"
)

var (
	recordInto = flag.String("record", "", "folder to record the release in; E2E_BINARY is its binary")
	source     = flag.String("source", "", "folder with that release's source")
)

// TestRecord is what "make record-release" runs.
func TestRecord(t *testing.T) {
	if *recordInto == "" {
		t.Skip("only make record-release runs this")
	}
	r := release(*recordInto)
	writeFile(t, r.path("api.go"), goProgram(t, *source))
	writeFacts(t, r.path("python.txt"), pythonFacts(t, filepath.Join(*source, "clients", "python")))
	writeFacts(t, r.path("commands.txt"), commandFacts(t))
	writeFacts(t, r.path("server.txt"), serverFacts(t))
	writeFile(t, r.path("openapi.json"), openAPI(t))
	recordTopicCommands(t, r)
	recordSQLite(t, r)
	recordPostgres(t, r)
}

func recordSQLite(t *testing.T, r release) {
	s, data := tell(t), stored(r.path(crashedOnSQLite))
	s.recordBackup(stored(r.path(backupOfSQLite)))
	s.saveCheckpoint(data)
	s.Kill()
	s.saveFolder(data, "telos.db", "broker.db", "server.json")
	s.reopen(data, "")
}

func recordPostgres(t *testing.T, r release) {
	postgres := testenv.StartPostgres(t)
	database := postgres.NewDatabase(t)
	s, data := tell(t, "--db", database), stored(r.path(stoppedOnPostgres))
	s.recordBackup(stored(r.path(backupOfPostgres)))
	s.saveCheckpoint(data)

	postgres.Stop()
	late := s.Join(mqtttest.Options{ID: "late", Username: billing.User, Password: password})
	late.Subscribe("!AP/cars/9/location{operational}", 1)
	late.ExpectOnly("retained before research was allowed")
	late.Disconnect()
	s.car.Drop()
	harness.Eventually(t, "the car is gone", func() bool { return s.Metric("telos_connections") == 0 })
	s.Stop()
	postgres.Start()

	s.saveFolder(data, "broker.db", "decisions.spool")
	pgDump := testenv.Program(t, "pg_dump", "postgresql")
	dump, err := exec.Command(pgDump, "--inserts", "--no-owner", "--no-privileges", database).Output()
	must(t, err)
	// Comments, psql's commands and timeouts depend on the version of pg_dump.
	dump = regexp.MustCompile(`(?m)^(--|\\(un)?restrict|SET \w+_timeout).*\n+`).ReplaceAll(dump, nil)
	s.checkPrivacy("the database", dump)
	writeFile(t, data.path("database.sql"), string(dump))
	s.reopen(data, postgres.NewDatabase(t))
}

func (s *story) recordBackup(data stored) {
	s.saveCheckpoint(data)
	writeFile(s.t, data.path("backup"), s.Must(http.MethodGet, "/v1/backup", nil).Body)
	s.reopen(data, "")
}

// saveCheckpoint also makes the server store the decisions that wait.
func (s *story) saveCheckpoint(data stored) {
	writeFile(s.t, data.path("checkpoint.json"), telos(s.t, "audit", "checkpoint", "--data", s.Data))
}

func (s *story) saveFolder(data stored, expected ...string) {
	for _, name := range expected {
		s.checkPrivacy(name, []byte(readFile(s.t, filepath.Join(s.Data, name))))
	}
	// The harness knows a stale server.json by its process id, so that must be one that no test's server gets.
	file := filepath.Join(s.Data, "server.json")
	if text, err := os.ReadFile(file); err == nil {
		writeFile(s.t, file, regexp.MustCompile(`"pid":\d+`).ReplaceAllString(string(text), `"pid":1`))
	}
	var packed bytes.Buffer
	archive := zip.NewWriter(&packed)
	must(s.t, archive.AddFS(os.DirFS(s.Data)))
	must(s.t, archive.Close())
	writeFile(s.t, data.path("data.zip"), packed.String())
}

// reopen has the release open its own data, and records what it finds there.
func (s *story) reopen(data stored, database string) {
	saved := time.Now()
	server := data.unpack(s.t, database)
	server.Start()
	recordQuestions(s.t, server, data.path("questions.json"), s.tokens, saved)
	recordVisits(s.t, server, data.path("visits.json"), returns())
	server.Stop()
	s.checkPrivacy("the answers", []byte(readFile(s.t, data.path("questions.json"))))
}

// checkPrivacy refuses to record what tells of the machine.
func (s *story) checkPrivacy(what string, content []byte) {
	host, err := os.Hostname()
	must(s.t, err)
	home, err := os.UserHomeDir()
	must(s.t, err)
	for _, private := range []string{os.TempDir() + "/", home + "/", `"` + host + `"`, "'" + host + "'"} {
		if strings.Contains(string(content), private) {
			s.t.Fatalf("%s would hold %s", what, private)
		}
	}
}
