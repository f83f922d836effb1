package e2e

import (
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/internal/testenv"
)

func (s *stage) awaitReadiness(status int, says string) {
	s.t.Helper()
	harness.Eventually(s.t, "/readyz says "+says, func() bool {
		ready := s.Call(http.MethodGet, "/readyz", nil)
		return ready.Status == status && strings.Contains(ready.Body, says)
	})
}

func TestSupersededServerDeliversNothingAfterTheOthersAck(t *testing.T) {
	t.Parallel()
	postgres := testenv.StartPostgres(t)
	database := postgres.NewDatabase(t)
	first := ownStage(t, "--db", database)
	first.Reserve(first.at("~/#"), "a", "")
	sub, pub := first.subscriber("!AP/~/HASH{a}"), first.client()

	first.Signal(syscall.SIGSTOP)
	postgres.Stop()
	postgres.Start()
	second := ownStage(t, "--db", database)
	second.AwaitLog("did not sign off")
	second.Withdraw(first.at("~/#"), "a")
	// This is waiting when the first server wakes, before it can have asked the database.
	pub.Send(mq.Packet{Type: mq.Publish, Topic: first.at("~/x"), Payload: "forbidden"})
	first.Signal(syscall.SIGCONT)

	contains(t, "the DISCONNECT", sub.AwaitClose().Props.Text(mq.ReasonString), "superseded")
	equalList(t, "the messages", mq.Payloads(sub.Unread()))
	first.awaitReadiness(http.StatusServiceUnavailable, "superseded")
	first.AwaitLog("ERROR", "superseded")
	equal(t, "a new client is refused", first.try(mq.Options{}).Connack.Failed(), true)
	contains(t, "an erasure", first.Call(http.MethodPost, "/v1/erasures", harness.Object{"filter": "#"}).Body,
		"superseded")

	// It does not take the database back at the next chance, and a restart brings it back up to date.
	second.Stop()
	first.awaitReadiness(http.StatusServiceUnavailable, "superseded")
	first.Restart()
	first.expectReason("~/x", "a", "prohibited")
	equal(t, "a start after a clean stop waits", strings.Contains(first.Log(), "did not sign off"), false)
}

// An earlier release, as the second server, takes the lock and leaves no other mark.
func TestServerHoldsDeliveryWhileAnotherProcessHasItsLock(t *testing.T) {
	t.Parallel()
	database := testenv.PostgresURL(t)
	s := ownStage(t, "--db", database)
	rival, err := pgx.Connect(t.Context(), database)
	must(t, err)
	s.Signal(syscall.SIGSTOP)
	_, err = rival.Exec(t.Context(), `SELECT pg_terminate_backend(pid) FROM pg_locks WHERE locktype = 'advisory';
		SELECT pg_advisory_lock(hashtext('telos'), hashtext('public'))`)
	must(t, err)
	s.Signal(syscall.SIGCONT)
	s.awaitReadiness(http.StatusServiceUnavailable, "in use by another")
	equal(t, "a new client is refused", s.try(mq.Options{}).Connack.Failed(), true)

	must(t, rival.Close(t.Context()))
	s.awaitReadiness(http.StatusOK, `"ok"`)
	s.client().Ping()
	s.Crash()
	equal(t, "a start on the same folder waits", strings.Contains(s.Log(), "did not sign off"), false)
}

func TestSilentDatabaseStopsNoDelivery(t *testing.T) {
	t.Parallel()
	postgres := testenv.StartPostgres(t)
	proxy := testenv.StartProxy(t, postgres.Addr())
	s := ownStage(t, "--db", strings.Replace(postgres.NewDatabase(t), postgres.Addr(), proxy.Addr(), 1))
	sub := s.subscriber("~")
	proxy.Cut()
	letPass(4 * time.Second) // longer than a lease
	s.awaitReadiness(http.StatusOK, "degraded")
	s.publish("~", "during")
	sub.ExpectOnly("during")
}
