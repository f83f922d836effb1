package audit

import (
	"database/sql"
	"log/slog"
	"path/filepath"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/internal/testenv"
	"github.com/telos-mqtt/telos/policies"
)

// fixture is a Trail on a real database, with a second way into that database.
type fixture struct {
	*Trail
	tb  testing.TB
	raw *sql.DB
}

// onEachDatabase gives test a way to make fixtures on new databases.
func onEachDatabase(t *testing.T, test func(t *testing.T, open func(testing.TB) *fixture)) {
	t.Parallel()
	t.Run("sqlite", func(t *testing.T) {
		t.Parallel()
		test(t, func(tb testing.TB) *fixture { return newFixture(tb, "") })
	})
	t.Run("postgres", func(t *testing.T) {
		t.Parallel()
		server := testenv.StartPostgres(t)
		test(t, func(tb testing.TB) *fixture { return newFixture(tb, server.NewDatabase(tb)) })
	})
}

func newFixture(tb testing.TB, url string) *fixture {
	f, config := &fixture{tb: tb}, Config{DataDir: tb.TempDir(), Log: slog.New(slog.DiscardHandler), Options: Options{SpoolBytes: 1 << 30}}
	var err error
	config.Store, err = store.Open(tb.Context(), config.DataDir, url)
	f.must(err)
	tb.Cleanup(func() { config.Store.Close() })
	config.Ledger, err = ledger.Open(tb.Context(), config.Store, nil, policies.Options{}, config.Log, prometheus.NewRegistry())
	f.must(err)
	tb.Cleanup(func() { config.Ledger.Close() })
	if url == "" {
		f.raw, err = sql.Open("sqlite", filepath.Join(config.DataDir, "telos.db")+"?_pragma=busy_timeout(5000)")
	} else {
		f.raw, err = sql.Open("pgx", url)
	}
	f.must(err)
	tb.Cleanup(func() { f.raw.Close() })
	f.Trail = f.open(config)
	f.change(store.Record{Change: policies.Change{Kind: policies.SetPolicy, Policy: &policies.Policy{Hierarchy: &policies.Hierarchy{}}},
		Modules: map[string]string{"p.rego": "package telos.policy\n\npurposes[\"a\"] := {}"}})
	return f
}

func (f *fixture) open(config Config) *Trail {
	config.Metrics = prometheus.NewRegistry()
	trail, err := Open(f.tb.Context(), config)
	f.must(err)
	f.tb.Cleanup(func() { f.must(trail.Close()) })
	return trail
}

// node returns another Trail on the same database.
func (f *fixture) node(name string) *Trail {
	config := f.Config
	config.Node, config.DataDir = name, f.tb.TempDir()
	return f.open(config)
}

func (f *fixture) must(err error) {
	f.tb.Helper()
	if err != nil {
		f.tb.Fatal(err)
	}
}

func (f *fixture) change(r store.Record) {
	f.tb.Helper()
	_, err := f.Ledger.Commit(f.tb.Context(), ledger.Request{
		Origin: store.Origin{Author: "test", Via: store.ViaREST},
		Plan:   func(*ledger.State) ([]store.Record, error) { return []store.Record{r}, nil },
	})
	f.must(err)
}

func (f *fixture) reserve(filter policies.Filter, expires time.Time, allow ...policies.Purpose) {
	f.change(store.Record{Change: policies.Change{Kind: policies.Reserve, Filter: filter, Allow: allow, ExpiresAt: expires}})
}

func (f *fixture) log(decisions ...policies.Decision) {
	f.tb.Helper()
	f.Record(decisions)
	f.must(f.Flush(f.tb.Context()))
}

func (f *fixture) exec(statements ...string) {
	f.tb.Helper()
	for _, statement := range statements {
		_, err := f.raw.Exec(statement)
		f.must(err)
	}
}

func (f *fixture) verify(c *Checkpoint) Verification {
	f.tb.Helper()
	v, err := f.Verify(f.tb.Context(), VerifyRequest{c}, func(uint64) {})
	f.must(err)
	return v
}

func delivery(topic string, at time.Time) policies.Decision {
	return policies.Decision{
		Kind: policies.DecidedDelivery, Client: "c", Topic: topic, Purpose: "a", Revision: 2, Count: 1, First: at, Last: at,
		Verdict: policies.Verdict{Allowed: true, Reason: policies.ReasonAllowed},
	}
}
