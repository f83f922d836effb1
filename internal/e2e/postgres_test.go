package e2e

import (
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/internal/testenv"
)

func expectNoStart(t *testing.T, says string, flags ...string) {
	t.Helper()
	err := harness.New(t, flags...).TryStart()
	if err == nil {
		t.Fatalf("the server started with %q", flags)
	}
	contains(t, "its message", err.Error(), says)
}

// telosSays runs the command line, and returns what it printed and whether it succeeded.
func telosSays(t *testing.T, args ...string) (output string, ok bool) {
	t.Helper()
	printed, err := harness.Command(harness.Binary(t), args...).CombinedOutput()
	return string(printed), err == nil
}

func mustTelos(t *testing.T, args ...string) {
	t.Helper()
	if output, ok := telosSays(t, args...); !ok {
		t.Fatalf("telos %q: %s", args, output)
	}
}

func TestNewDatabaseThatIsNotUTF8IsRefused(t *testing.T) {
	t.Parallel()
	postgres := testenv.StartPostgres(t)
	for _, encoding := range []string{"LATIN1", "EUC_JP", "SQL_ASCII"} {
		expectNoStart(t, "its encoding is "+encoding, "--db", postgres.NewDatabaseIn(t, encoding))
	}
	expectNoStart(t, "client_encoding LATIN1", "--db", postgres.NewDatabase(t)+"&client_encoding=LATIN1")

	file := filepath.Join(t.TempDir(), "backup")
	mustTelos(t, "backup", file, "--data", ownStage(t).Data)
	output, ok := telosSays(t, "restore", file, "--data", t.TempDir(), "--db", postgres.NewDatabaseIn(t, "WIN1252"))
	equal(t, "the restore succeeded", ok, false)
	contains(t, "its message", output, "its encoding is WIN1252")
}

// usedIn returns a database in an encoding that a server has used. Its first start is on UTF8, and writes ASCII alone.
func usedIn(t *testing.T, postgres *testenv.Postgres, encoding string) string {
	t.Helper()
	database := postgres.NewDatabase(t)
	harness.Start(t, "--db", database).Stop()
	conn, err := pgx.Connect(t.Context(), database)
	must(t, err)
	defer conn.Close(t.Context())
	const relabel = "UPDATE pg_database SET encoding = pg_char_to_encoding($1) WHERE datname = current_database()"
	_, err = conn.Exec(t.Context(), relabel, encoding)
	must(t, err)
	return database
}

func TestUsedDatabaseThatIsNotUTF8OpensAndMovesWhole(t *testing.T) {
	t.Parallel()
	postgres := testenv.StartPostgres(t)
	// The UTF-8 bytes of ü happen to be valid EUC_JP, and those of € are not.
	for encoding, room := range map[string]string{"LATIN1": "küche€", "EUC_JP": "küche"} {
		s := ownStage(t, "--db", usedIn(t, postgres, encoding))
		s.AwaitLog("not UTF8", "telos backup", encoding)
		s.Reserve(room+"/#", "a", "")
		topic := room + "/" + strings.Repeat("ü", 130)
		sub := s.join(mq.Options{ID: "zähler"})
		sub.Subscribe("!AP/"+room+"/HASH{a}", 1)
		s.publish(topic, "x")
		sub.Expect("x")
		erasure := s.Must(http.MethodPost, "/v1/erasures", harness.Object{"filter": room + "/#", "note": "für 5 €"})
		contains(t, "the erasure", erasure.Body, `"client":"zähler"`)
		paths := []string{"/v1/reservations", "/v1/changes", "/v1/erasures/1"}
		var before []string
		for _, path := range paths {
			before = append(before, s.Must(http.MethodGet, path, nil).Body)
		}
		contains(t, "the stored erasure", before[2], "für 5 €")
		s.Stop()

		file, database := filepath.Join(t.TempDir(), "backup"), postgres.NewDatabase(t)
		moved := harness.New(t, "--db", database)
		mustTelos(t, "backup", file, "--data", s.Data, "--db", s.Flags[1])
		mustTelos(t, "restore", file, "--data", moved.Data, "--db", database)
		moved.Start()
		for i, path := range paths {
			equal(t, path, moved.Must(http.MethodGet, path, nil).Body, before[i])
		}
		mustTelos(t, "audit", "verify", "--data", moved.Data)
		moved.Withdraw("€/#", "a")
		equal(t, "it still warns", strings.Contains(moved.Log(), "not UTF8"), false)
	}
}

func TestChangeThatTheEncodingCannotHoldFailsAloneAndSaysWhy(t *testing.T) {
	t.Parallel()
	s := ownStage(t, "--db", usedIn(t, testenv.StartPostgres(t), "EUC_JP"))
	var senders sync.WaitGroup
	for i := range 40 { // together, so that good and bad share a commit
		senders.Go(func() {
			filter, status := fmt.Sprint("plain/", i), http.StatusOK
			if i%2 == 0 {
				filter, status = fmt.Sprint("€/", i), http.StatusBadRequest
			}
			answer := s.Call(http.MethodPost, "/v1/withdrawals", harness.Object{
				"filter": filter, "purposes": []string{"a"},
			})
			if answer.Status != status || i%2 == 0 && !strings.Contains(answer.Body, "not UTF8") {
				t.Errorf("%s: %d %s", filter, answer.Status, answer.Body)
			}
		})
	}
	senders.Wait()
	equal(t, "withdrawals", len(s.List("/v1/withdrawals")), 20)
	equal(t, "the database was taken for down", strings.Contains(s.Log(), "database is unavailable"), false)
}

func TestPgBouncerWorksInSessionModeAndIsOtherwiseRefused(t *testing.T) {
	t.Parallel()
	postgres := testenv.StartPostgres(t)
	database := postgres.NewDatabase(t)
	for _, settings := range [][]string{
		{"pool_mode = transaction"}, {"pool_mode = statement"}, {"pool_mode = transaction", "default_pool_size = 1"},
		{"pool_mode = transaction", "server_round_robin = 1", "min_pool_size = 4"},
	} {
		expectNoStart(t, "pool_mode = session", "--db", postgres.Pooled(t, database, settings...))
	}
	pooled := postgres.Pooled(t, database, "pool_mode = session")
	s := ownStage(t, "--db", pooled)
	s.command("!RESERVE/~{a}")
	expectNoStart(t, "in use by another", "--db", pooled)
	s.Restart()
	s.expectReason("~", "a", "allowed")
}
