package controlplane_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/telos-mqtt/telos/controlplane"
	"github.com/telos-mqtt/telos/internal/testenv"
	"github.com/telos-mqtt/telos/policies"
)

// researchFleet is a file that is large enough to be staged.
func researchFleet() string {
	var file strings.Builder
	file.WriteString("filter,allow\n")
	for i := range 600 {
		fmt.Fprintf(&file, "cars/%d/#,research\n", i)
	}
	return file.String()
}

// withdrawBothWays withdraws research from car 1 over REST, and from car 2 by a command.
func (s *site) withdrawBothWays() {
	s.t.Helper()
	s.do("POST /v1/withdrawals", `{"filter":"cars/1/#","purposes":["research"]}`)
	s.submit(anonymous, policies.Change{
		Kind: policies.Withdraw, Filter: "cars/2/#", Purposes: []policies.Purpose{"research"},
	})
}

func (s *site) wantReasons(want ...string) {
	s.t.Helper()
	for car, reason := range want {
		equal(s.t, fmt.Sprint("car ", car), s.reason(fmt.Sprint("cars/", car), "research"), reason)
	}
}

func connect(t *testing.T, url string) (exec func(string), holds func(string) func() bool) {
	conn, err := pgx.Connect(t.Context(), url)
	must(t, err)
	t.Cleanup(func() { conn.Close(t.Context()) })
	exec = func(statement string) {
		_, err := conn.Exec(t.Context(), statement)
		must(t, err)
	}
	return exec, func(query string) func() bool {
		return func() (found bool) {
			must(t, conn.QueryRow(t.Context(), "SELECT EXISTS ("+query+")").Scan(&found))
			return found
		}
	}
}

func (s *site) importInBackground() <-chan answer {
	done := make(chan answer, 1)
	go func() { done <- s.try(importRoute, researchFleet()) }()
	return done
}

func TestWithdrawalsPassAnImportThatIsStuckInPostgres(t *testing.T) {
	t.Parallel()
	url := testenv.PostgresURL(t)
	s := start(t, controlplane.Config{DatabaseURL: url})
	exec, holds := connect(t, url)
	exec("BEGIN; LOCK import_pages IN SHARE MODE")
	imported := s.importInBackground()
	eventually(t, "the import waits", holds("SELECT FROM pg_locks WHERE relation = 'import_pages'::regclass "+
		"AND NOT granted"))
	s.withdrawBothWays()
	s.wantReasons("unreserved", "prohibited", "prohibited")
	exec("ROLLBACK")
	(<-imported).is("imported", "600", "revision", "4")
	s.restart().wantReasons("allowed", "prohibited", "prohibited")
}

// silentNode has every revision in force, and prepares no import.
const silentNode = `INSERT INTO nodes (run, name, role, version, lease, state, applied, log_format)
	VALUES ('run', 'silent', 'broker', '', 3600e9, 'up', 1000, %d)`

func TestWithdrawalsPassAnImportThatWaitsForANode(t *testing.T) {
	t.Parallel()
	url := testenv.PostgresURL(t)
	a, b := startNode(t, asNode(url, "a", longLease)), startNode(t, asNode(url, "b", longLease))
	exec, holds := connect(t, url)
	exec(fmt.Sprintf(silentNode, 2))
	imported := a.importInBackground()
	eventually(t, "b is ready", holds("SELECT FROM nodes WHERE name = 'b' AND prepared <> ''"))
	b.withdrawBothWays()
	a.submit(anonymous, reserve("cars/3/#"))
	for _, node := range []*site{a, b} {
		node.wantReasons("unreserved", "prohibited", "prohibited", "not_allowed")
	}
	// A node that has prepared an import does not read it again.
	exec("ALTER TABLE import_pages RENAME TO hidden; DELETE FROM nodes WHERE name = 'silent'")
	(<-imported).is("imported", "599", "revision", "5").says("warnings.0", `"cars/3/#" was left out`)
	equal(t, "b's counts", b.broker.inForce().Counts(), policies.Counts{Reservations: 600, Withdrawals: 2})
	exec("ALTER TABLE hidden RENAME TO import_pages")
	for _, node := range []*site{a, b, startNode(t, asNode(url, "c", longLease))} {
		node.wantReasons("allowed", "prohibited", "prohibited", "not_allowed")
	}
}

func TestAnImportIsNotStagedWhileAnOlderNodeServes(t *testing.T) {
	t.Parallel()
	url := testenv.PostgresURL(t)
	s := startNode(t, asNode(url, "new", longLease))
	exec, holds := connect(t, url)
	exec(fmt.Sprintf(silentNode, 1))
	s.do(importRoute, researchFleet()).is("imported", "600").says("warnings.0", "older Telos")
	equal(t, "its last row is in the table of changes", holds("SELECT FROM changes WHERE seq = 599")(), true)
}

// stuckReader is a client that stops at the first bytes of an answer.
type stuckReader struct {
	*httptest.ResponseRecorder
	stuck func()
}

func (r stuckReader) Write(p []byte) (int, error) {
	r.stuck()
	return r.ResponseRecorder.Write(p)
}

func TestWithdrawalsPassLongReads(t *testing.T) {
	onBoth(t, func(t *testing.T, config controlplane.Config) {
		s := start(t, config)
		s.do(importRoute, researchFleet())
		for _, path := range []string{
			"/v1/backup", "/v1/reservations/export", "/v1/bundle", "/v1/reports/access?topic=cars/HASH",
		} {
			request := httptest.NewRequestWithContext(t.Context(), http.MethodGet, path, nil)
			request.Header.Set("Authorization", "Bearer "+s.token)
			before, client := s.Snapshot().Revision(), httptest.NewRecorder()
			s.Handler().ServeHTTP(stuckReader{client, sync.OnceFunc(s.withdrawBothWays)}, request)
			if client.Code != http.StatusOK || s.Snapshot().Revision() == before {
				t.Errorf("%s: status %d, at revision %d", path, client.Code, before)
			}
		}
	})
}

func TestAStagedImportIsListedExplainedAndVerified(t *testing.T) {
	onBoth(t, func(t *testing.T, config controlplane.Config) {
		s := start(t, config)
		s.do(importRoute+"?dry_run", researchFleet()).is("imported", "600", "revision", "1")
		s.do(importRoute, researchFleet()).is("imported", "600", "revision", "2")
		s.withdrawBothWays()
		s.get("/v1/changes?filter=cars/1/HASH").is("items.*.kind", "[reserve withdraw]", "items.*.revision", "[2 3]")
		s.get("/v1/changes?order=newest&limit=3").is("items.*.filter", "[cars/2/# cars/1/# cars/99/#]")
		s.do("POST /v1/explain", `{"topic":"cars/1/x","purpose":"research","revision":2}`).is("reason", "allowed")
		s.do("POST /v1/audit/verify", "{}").is("ok", "true", "changes", "603")
		for _, c := range [][2]string{
			{"UPDATE import_pages SET last_key = 'z' WHERE seq = 256", "revision 2 is hidden"},
			{"UPDATE import_pages SET bodies = replace(bodies, 'research', 'marketing')", "revision 2 does not match"},
			{"DELETE FROM import_pages", "revision 2 does not match"},
		} {
			s.sql(c[0])
			s.do("POST /v1/audit/verify", "{}").is("ok", "false").says("problems.0.message", c[1])
		}
	})
}
