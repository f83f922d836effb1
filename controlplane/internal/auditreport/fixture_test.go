package auditreport

import (
	"bytes"
	"database/sql"
	"encoding/json"
	"log/slog"
	"path/filepath"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/telos-mqtt/telos/controlplane/internal/audit"
	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// fixture is the logs on SQLite, without a broker, so that a test can record what no sound broker would.
type fixture struct {
	*audit.Trail
	tb testing.TB
}

func newFixture(tb testing.TB) *fixture {
	var (
		f      = &fixture{tb: tb}
		config = audit.Config{
			DataDir: tb.TempDir(), Log: slog.New(slog.DiscardHandler), Metrics: prometheus.NewRegistry(),
			Options: audit.Options{SpoolBytes: 1 << 30, SealAfter: time.Hour},
		}
		err error
	)
	config.Store, err = store.Open(tb.Context(), config.DataDir, "")
	f.must(err)
	tb.Cleanup(func() { config.Store.Close() })
	config.Ledger, err = ledger.Open(tb.Context(), config.Store, nil, policies.Options{}, config.Log, config.Metrics)
	f.must(err)
	tb.Cleanup(func() { config.Ledger.Close() })
	f.Trail, err = audit.Open(tb.Context(), config)
	f.must(err)
	tb.Cleanup(func() { f.must(f.Close()) })
	f.declare(policies.Declaration{Name: "marketing/mail"}, policies.Declaration{Name: "research"})
	return f
}

func (f *fixture) must(err error) {
	f.tb.Helper()
	if err != nil {
		f.tb.Fatal(err)
	}
}

func (f *fixture) commit(records ...store.Record) {
	f.tb.Helper()
	_, err := f.Ledger.Commit(f.tb.Context(), ledger.Request{
		Origin: store.Origin{Author: "dpo", Via: store.ViaREST},
		Plan:   func(*ledger.State) ([]store.Record, error) { return records, nil },
	})
	f.must(err)
}

func (f *fixture) declare(purposes ...policies.Declaration) {
	hierarchy, err := policies.NewHierarchy(purposes)
	f.must(err)
	f.commit(store.Record{
		Change:  policies.Change{Kind: policies.SetPolicy, Policy: &policies.Policy{Hierarchy: hierarchy}},
		Modules: map[string]string{"p.rego": "package telos.policy"},
	})
}

// change commits one whose purposes are those that it allows, withdraws or lifts.
func (f *fixture) change(kind policies.ChangeKind, filter policies.Filter, purposes ...policies.Purpose) {
	c := policies.Change{Kind: kind, Filter: filter, Purposes: purposes}
	if kind == policies.Reserve {
		c.Allow, c.Purposes = purposes, nil
	}
	f.commit(store.Record{Change: c})
}

// delivery returns one that is made now, under the revision in force.
func (f *fixture) delivery(topic string, purpose policies.Purpose) policies.Decision {
	now := time.Now()
	return policies.Decision{
		Kind: policies.DecidedDelivery, Client: "ads", Topic: topic, Purpose: purpose, Count: 1, First: now, Last: now,
		Revision: f.Ledger.State().Revision(), Verdict: policies.Verdict{Allowed: true, Reason: policies.ReasonAllowed},
	}
}

func (f *fixture) log(decisions ...policies.Decision) {
	f.tb.Helper()
	f.Recorder.Record(decisions)
	f.must(f.Flush(f.tb.Context()))
}

// damageLastBatch makes the rows that were logged last unreadable.
func (f *fixture) damageLastBatch() {
	db, err := sql.Open("sqlite", filepath.Join(f.DataDir, "telos.db")+"?_pragma=busy_timeout(5000)")
	f.must(err)
	defer db.Close()
	_, err = db.Exec("UPDATE decision_parts SET data = x'00' " +
		"WHERE last_seq = (SELECT max(last_seq) FROM decision_parts)")
	f.must(err)
}

func (f *fixture) write(d Document, format Format) string {
	f.tb.Helper()
	defer d.Close()
	var out bytes.Buffer
	f.must(Write(&out, d, format))
	return out.String()
}

// read fails on a field that the OpenAPI document, which is made from the type of into, would lack.
func (f *fixture) read(d Document, into any) {
	f.tb.Helper()
	decoder := json.NewDecoder(bytes.NewBufferString(f.write(d, JSON)))
	decoder.DisallowUnknownFields()
	f.must(decoder.Decode(into))
}

func (f *fixture) access(topics ...policies.Filter) Document {
	f.tb.Helper()
	d, err := Access(f.tb.Context(), f.Trail, Scope{Topics: topics})
	f.must(err)
	return d
}

func (f *fixture) withdrawal(topic policies.Filter, purpose string, revision uint64) Document {
	f.tb.Helper()
	d, err := Withdrawal(f.tb.Context(), f.Trail, Question{[]policies.Filter{topic}, purpose, revision})
	f.must(err)
	return d
}
