package controlplane_test

import (
	"bufio"
	"bytes"
	"context"
	"database/sql"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/controlplane"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/internal/testenv"
	"github.com/telos-mqtt/telos/policies"
)

func (s *site) sql(statement string) {
	s.t.Helper()
	driver, source := "pgx", s.config.DatabaseURL
	if source == "" {
		driver, source = "sqlite", filepath.Join(s.config.DataDir, "telos.db")+"?_pragma=busy_timeout(5000)"
	}
	db, err := sql.Open(driver, source)
	must(s.t, err)
	defer db.Close()
	_, err = db.Exec(statement)
	must(s.t, err)
}

func TestConcurrentWritersGetGapFreeRevisionsOnAHashChain(t *testing.T) {
	onBoth(t, func(t *testing.T, config controlplane.Config) {
		s := start(t, config)
		var writers sync.WaitGroup
		for w := range 16 {
			writers.Go(func() {
				for i := range 20 {
					// All write to the same few filters, so that one commit holds several changes to a row.
					c := reserve(policies.Filter(fmt.Sprint("f/", i%3)), policies.Purpose(fmt.Sprint("p", w, "-", i)))
					if i%4 == 0 {
						c = policies.Change{Kind: policies.Withdraw, Filter: c.Filter, Purposes: c.Allow}
					}
					receipt, err := s.Submit(t.Context(), anonymous, c)
					if err != nil || s.broker.inForce().Revision() < receipt.Revision {
						t.Errorf("revision %d was acknowledged before it was in force, or failed: %v",
							receipt.Revision, err)
					}
				}
			})
		}
		writers.Wait()
		equal(t, "changes enforced", len(s.broker.changes), 320)
		for i, c := range s.broker.changes {
			equal(t, "order of enforcement", c.Revision, uint64(i+2))
		}
		reservations, withdrawals := s.get("/v1/reservations").text, s.get("/v1/withdrawals").text
		s = s.restart()
		equal(t, "reservations", s.get("/v1/reservations").text, reservations)
		equal(t, "withdrawals", s.get("/v1/withdrawals").text, withdrawals)
		must(t, s.Close())

		db, err := store.Open(t.Context(), s.config.DataDir, config.DatabaseURL)
		must(t, err)
		defer db.Close()
		var head store.Head
		must(t, db.Entries(t.Context(), store.Query{}, func(e store.Entry) bool {
			equal(t, "revision", e.Revision, head.Revision+1)
			equal(t, "hash", e.Hash, e.Digest(head.Hash))
			head = e.Head()
			return true
		}))
		equal(t, "last revision", head.Revision, 321)
	})
}

// TestMain lets the test binary be the process that is killed.
func TestMain(m *testing.M) {
	if dir := os.Getenv("TELOS_TEST_WRITER"); dir != "" {
		fmt.Fprintln(os.Stderr, writeUntilKilled(controlplane.Config{
			DataDir: dir, DatabaseURL: os.Getenv("TELOS_TEST_DB"),
		}))
		os.Exit(1)
	}
	os.Exit(m.Run())
}

func writeUntilKilled(config controlplane.Config) error {
	plane, err := controlplane.Open(context.Background(), config)
	for i := 0; err == nil; i++ {
		filter := policies.Filter(fmt.Sprint("f/", i))
		_, err = plane.Submit(context.Background(), anonymous, reserve(filter))
		if err == nil {
			_, err = fmt.Println(filter)
		}
	}
	return err
}

func TestAcknowledgedChangesSurviveAKillAndNoSecondProcessGetsIn(t *testing.T) {
	onBoth(t, func(t *testing.T, config controlplane.Config) {
		config = quiet(t, config)
		writer := exec.CommandContext(t.Context(), os.Args[0])
		writer.Env, writer.Stderr = append(os.Environ(), "TELOS_TEST_WRITER="+config.DataDir,
			"TELOS_TEST_DB="+config.DatabaseURL), os.Stderr
		output, err := writer.StdoutPipe()
		must(t, err)
		must(t, writer.Start())
		var acknowledged []policies.Filter
		for lines := bufio.NewScanner(output); lines.Scan(); {
			acknowledged = append(acknowledged, policies.Filter(lines.Text()))
			if len(acknowledged) != 50 {
				continue
			}
			second := config
			if config.DatabaseURL != "" {
				second.DataDir = t.TempDir()
			}
			openFails(t, second, "in use by another Telos process")
			must(t, writer.Process.Kill())
		}
		if writer.Wait() == nil || len(acknowledged) < 50 {
			t.Fatalf("the writer ended by itself after %d changes", len(acknowledged))
		}
		s := start(t, config)
		for _, filter := range acknowledged {
			if _, ok := s.Snapshot().Reservation(filter); !ok {
				t.Fatalf("%s was acknowledged and is lost", filter)
			}
		}
	})
}

func openFails(t *testing.T, config controlplane.Config, says string) {
	t.Helper()
	plane, err := controlplane.Open(t.Context(), quiet(t, config))
	if err == nil {
		plane.Close()
	}
	if err == nil || !strings.Contains(err.Error(), says) {
		t.Errorf("Open gave %v, want an error that says %q", err, says)
	}
}

func TestWithTheDatabaseDownChangesFailAndAllElseGoesOn(t *testing.T) {
	postgres := testenv.StartPostgres(t)
	s := start(t, controlplane.Config{DatabaseURL: postgres.NewDatabase(t)})
	s.do("PUT /v1/principals/op", `{"password":"pw","roles":["operator"]}`)
	auditor := s.do("POST /v1/tokens", `{"name":"dpo","scope":"auditor"}`).at("token")
	s.do("PUT /v1/reservations", `{"filter":"a","allow":["research"]}`)
	s = s.restart()
	postgres.Stop()

	s.expect(503, "PUT /v1/reservations", `{"filter":"b"}`).says("detail", "database", "nothing was changed")
	s.expect(503, "GET /v1/changes", "")
	operator := policies.Sender{Identity: s.login("op", "pw")}
	_, err := s.Submit(t.Context(), operator, reserve("b"))
	refused(t, err, policies.Unavailable, "database")
	equal(t, "a repeat of what is in force", s.submit(operator, reserve("a", "research")).Revision, 4)
	s.as(auditor).get("/v1/reservations").is("items.*.filter", "[a]")
	s.get("/readyz").is("status", "degraded", "database", "down")

	postgres.Start()
	eventually(t, "the database is seen to be back", func() bool { return s.get("/readyz").at("database") == "up" })
	openFails(t, controlplane.Config{DatabaseURL: s.config.DatabaseURL}, "in use")
	postgres.Stop()
	postgres.Start()
	s.do("PUT /v1/reservations", `{"filter":"b"}`).is("revision", "5")
	s.get("/v1/changes?after=4").is("items.*.filter", "[b]")
}

// cutter passes connections on to Postgres, and can break one at its next commit.
type cutter struct {
	armed, deliver, thenRefuse, refusing atomic.Bool
}

func (c *cutter) listen(t *testing.T, target string) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go c.relay(client, target)
		}
	}()
	return listener.Addr().String()
}

func (c *cutter) relay(client net.Conn, target string) {
	defer client.Close()
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	defer server.Close()
	answered := make(chan struct{})
	go func() {
		_, _ = io.Copy(client, server)
		client.Close()
		close(answered)
	}()
	writesChanges := false // the decision log commits too, on other connections
	for buffer := make([]byte, 1<<16); !c.refusing.Load(); {
		n, err := client.Read(buffer)
		if err != nil {
			return
		}
		writesChanges = writesChanges || bytes.Contains(buffer[:n], []byte("telos-writer-"))
		if writesChanges && bytes.Contains(buffer[:n], []byte("commit\x00")) && c.armed.CompareAndSwap(true, false) {
			c.refusing.Store(c.thenRefuse.Load())
			if !c.deliver.Load() {
				return
			}
			// The client waits until Postgres has answered, and never gets that answer.
			_ = client.SetWriteDeadline(time.Unix(1, 0))
			_, _ = server.Write(buffer[:n])
			<-answered
			return
		}
		_, _ = server.Write(buffer[:n])
	}
}

func TestACommitWithoutAnAnswerNeverLeavesTheSnapshotBehindTheLog(t *testing.T) {
	postgres, cut := testenv.StartPostgres(t), &cutter{}
	s := start(t, controlplane.Config{
		DatabaseURL: strings.Replace(postgres.NewDatabase(t), postgres.Addr(), cut.listen(t, postgres.Addr()), 1),
	})

	cut.armed.Store(true)
	s.expect(503, "PUT /v1/reservations", `{"filter":"lost"}`).says("detail", "nothing was changed")
	equal(t, "a commit that never arrived", s.reason("lost", "x"), "unreserved")

	cut.deliver.Store(true)
	cut.armed.Store(true)
	s.do("PUT /v1/principals/op", `{"password":"pw","roles":["operator"]}`).is("revision", "2")
	operator := policies.Sender{Identity: s.login("op", "pw")}
	s.submit(operator, reserve("a", "narrow"))

	cut.thenRefuse.Store(true)
	cut.armed.Store(true)
	s.expect(503, "PUT /v1/reservations", `{"filter":"a","allow":["wide"]}`).says("detail", "may yet come into force")
	// This looks like a repeat, but the log may say otherwise.
	_, err := s.Submit(t.Context(), operator, reserve("a", "narrow"))
	refused(t, err, policies.Unavailable, "database")
	cut.refusing.Store(false)
	eventually(t, "the stored change is in force", func() bool { return s.reason("a", "wide") == "allowed" })
	equal(t, "next revision", s.submit(operator, reserve("a", "narrow")).Revision, 5)
}

func TestAWriteThatFailsHalfwayLeavesNothing(t *testing.T) {
	onBoth(t, func(t *testing.T, config controlplane.Config) {
		s := start(t, config)
		s.sql("ALTER TABLE state RENAME TO elsewhere")
		s.expect(503, "PUT /v1/reservations", `{"filter":"a"}`).is("detail",
			"the database is unavailable or full; nothing was changed, so try again later")
		s.sql("ALTER TABLE elsewhere RENAME TO state")
		s.do("PUT /v1/reservations", `{"filter":"b"}`).is("revision", "2")
		s.get("/v1/changes?kind=reserve").is("items.*.filter", "[b]")
	})
}

func TestAPanicInTheBrokerFailsOneChangeWhichThenComesIntoForce(t *testing.T) {
	s := start(t, controlplane.Config{})
	s.broker.before = func() {
		s.broker.before = nil
		panic("a secret of the server")
	}
	if a := s.expect(503, "PUT /v1/reservations", `{"filter":"a"}`); strings.Contains(a.text, "secret") {
		t.Errorf("the answer shows the panic: %s", a.text)
	}
	s.do("PUT /v1/reservations", `{"filter":"b"}`).is("revision", "3")
	equal(t, "changes enforced", len(s.broker.changes), 2)
}

type panicking struct{ recorder }

func (*panicking) Clients() []policies.Client { panic("a secret of the server") }

func TestAPanicInAHandlerEndsOneRequest(t *testing.T) {
	s := start(t, controlplane.Config{})
	s.Attach(&panicking{})
	s.expect(500, "GET /v1/clients", "").is("detail", "something went wrong in the server; its log has the cause")
	s.get("/v1/settings")
}

func TestALogThatWasRolledBackTakesNoMoreChanges(t *testing.T) {
	s := start(t, controlplane.Config{})
	s.do("PUT /v1/reservations", `{"filter":"a"}`)
	s.sql("UPDATE head SET revision = 1, hash = (SELECT hash FROM changes WHERE revision = 1); DELETE FROM changes " +
		"WHERE revision > 1")
	s.expect(503, "PUT /v1/reservations", `{"filter":"b"}`)
	equal(t, "what was in force", s.reason("a", "x"), "not_allowed")
}

func TestANewerSchemaIsRefused(t *testing.T) {
	onBoth(t, func(t *testing.T, config controlplane.Config) {
		s := start(t, config)
		must(t, s.Close())
		s.sql("INSERT INTO telos_schema (version_id, is_applied) VALUES (9999, true)")
		openFails(t, s.config, "run a newer Telos")
	})
}
