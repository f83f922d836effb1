package audit

import (
	"cmp"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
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
	f, config := &fixture{tb: tb}, Config{
		DataDir: tb.TempDir(), Log: slog.New(slog.DiscardHandler), Options: Options{
			SpoolBytes: 1 << 30, SealAfter: time.Hour,
		},
	}
	var err error
	config.Store, err = store.Open(tb.Context(), config.DataDir, url)
	f.must(err)
	tb.Cleanup(func() { config.Store.Close() })
	config.Ledger, err = ledger.Open(tb.Context(), config.Store, nil, policies.Options{}, config.Log,
		prometheus.NewRegistry())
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
	f.change(store.Record{Change: policies.Change{
		Kind: policies.SetPolicy, Policy: &policies.Policy{Hierarchy: &policies.Hierarchy{}},
	},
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
	f.change(store.Record{Change: policies.Change{
		Kind: policies.Reserve, Filter: filter, Allow: allow, ExpiresAt: expires,
	}})
}

func (f *fixture) log(decisions ...policies.Decision) {
	f.tb.Helper()
	f.Recorder.Record(decisions)
	f.must(f.Flush(f.tb.Context()))
}

// logAsReleased appends rows as Telos did before there were parts. None may have been stored yet.
func (f *fixture) logAsReleased(decisions ...policies.Decision) {
	f.tb.Helper()
	tx, err := f.raw.Begin()
	f.must(err)
	var head logged.Link
	f.must(tx.QueryRow("SELECT seq, hash FROM decision_head").Scan(&head.Seq, &head.Hash))
	spans := map[uint64][2]int64{}
	var values []string
	for i, d := range decisions {
		row := logged.Decision{
			Seq: head.Seq + 1, Kind: d.Kind, Client: d.Client, Topic: d.Topic, Purpose: d.Purpose, Verdict: d.Verdict,
			Revision: d.Revision, Count: d.Count, First: d.First, Last: d.Last,
		}
		head = logged.Link{Seq: row.Seq, Hash: logged.Digest(&row, head.Hash)}
		first, last := d.First.UnixMicro(), d.Last.UnixMicro()
		values = append(values,
			fmt.Sprintf("(%d, %d, %d, %d, %d, %d, '', '%s', '%s', '', '%s', '%s', '%s', '', '', '%s')", row.Seq,
				map[bool]int{true: 1}[d.Allowed], d.Revision, d.Count, first, last, d.Kind, d.Client,
				d.Topic, d.Purpose,
				d.Reason, head.Hash))
		if len(values) == 200 || i == len(decisions)-1 {
			_, err = tx.Exec("INSERT INTO decisions VALUES " + strings.Join(values, ", "))
			f.must(err)
			values = nil
		}
		span := spans[row.Seq/8192]
		spans[row.Seq/8192] = [2]int64{min(cmp.Or(span[0], first), first), max(span[1], last)}
	}
	for block, span := range spans {
		_, err = tx.Exec("INSERT INTO decision_row_blocks VALUES ($1, $2, $3)", block, span[0], span[1])
		f.must(err)
	}
	_, err = tx.Exec("UPDATE decision_head SET seq = $1, groundless = $1, hash = $2", head.Seq, head.Hash)
	f.must(errors.Join(err, tx.Commit()))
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
	v, err := f.Verify(f.tb.Context(), VerifyRequest{Checkpoint: c}, func(uint64) {})
	f.must(err)
	return v
}

func delivery(topic string, at time.Time) policies.Decision {
	return policies.Decision{
		Kind: policies.DecidedDelivery, Client: "c", Topic: topic, Purpose: "a", Revision: 2, Count: 1,
		First: at, Last: at,
		Verdict: policies.Verdict{Allowed: true, Reason: policies.ReasonAllowed},
	}
}
