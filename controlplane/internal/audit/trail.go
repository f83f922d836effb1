package audit

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// Options say how decisions are recorded. controlplane.AuditConfig describes them.
type Options struct {
	Disabled   bool
	Unreserved bool
	Hold       bool
	SpoolBytes int
	Retention  time.Duration
	Node       string
}

// Config is what a Trail is made from.
type Config struct {
	Options
	DataDir string
	Version string
	Store   *store.Store
	Ledger  *ledger.Ledger
	Log     *slog.Logger
	Metrics prometheus.Registerer
}

// Trail is the decision log. Its methods may be called concurrently.
type Trail struct {
	Config
	spool  spool
	writer writer
	urgent chan struct{} // wakes the writer early
	erased chan struct{} // wakes the sender of notices early

	broker   atomic.Pointer[Broker]
	verified atomic.Pointer[Verification]

	running context.Context // ends with Close
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// Open stores what the last run left behind, or a gap for what it lost, and starts to write.
func Open(ctx context.Context, config Config) (*Trail, error) {
	t := &Trail{Config: config, urgent: make(chan struct{}, 1), erased: make(chan struct{}, 1)}
	t.spool.limit, t.spool.hold, t.spool.seed = config.SpoolBytes, config.Hold, maphash.MakeSeed()
	t.writer.turn = make(chan struct{}, 1)
	if err := t.resume(ctx); err != nil {
		return nil, fmt.Errorf("the decision log: %w", err)
	}
	t.registerMetrics()
	t.running, t.stop = context.WithCancel(context.Background())
	if !t.Disabled {
		t.workers.Go(t.keepWriting)
	}
	if t.Retention > 0 {
		t.workers.Go(t.keepPruning)
	}
	return t, nil
}

// Record takes decisions from the broker. It never waits for the database.
func (t *Trail) Record(decisions []policies.Decision) {
	if !t.Disabled && t.spool.add(decisions) {
		wake(t.urgent)
	}
}

// Held reports whether deliveries must wait for room in the spool.
func (t *Trail) Held() bool { return t.spool.held.Load() }

// Close stores what was recorded: in the database or, failing that, in the data folder for the next start.
func (t *Trail) Close() error {
	t.stop()
	t.workers.Wait()
	if t.Disabled {
		return nil
	}
	return t.finish()
}

func (t *Trail) registerMetrics() {
	with := promauto.With(t.Metrics)
	t.writer.written = with.NewCounter(prometheus.CounterOpts{Name: "telos_audit_rows_total", Help: "Rows written to the decision log."})
	with.NewCounterFunc(prometheus.CounterOpts{Name: "telos_audit_lost_total", Help: "Decisions that found the spool full."},
		func() float64 { return float64(t.spool.lost.Load()) })
	with.NewGaugeFunc(prometheus.GaugeOpts{Name: "telos_audit_spool_bytes", Help: "Memory of the decisions that wait for the database."},
		func() float64 { return float64(t.spool.size()) })
	with.NewGaugeFunc(prometheus.GaugeOpts{Name: "telos_audit_holding", Help: "1 while a full spool holds deliveries."}, func() float64 {
		if t.Held() {
			return 1
		}
		return 0
	})
}

// unavailable keeps a database's error in the log.
func (t *Trail) unavailable(err error) error {
	if _, safe := errors.AsType[*policies.Refusal](err); err == nil || safe {
		return err
	}
	if !errors.Is(err, context.Canceled) {
		t.Log.Warn("the decision log's database failed", "error", err)
	}
	return policies.Refuse(policies.Unavailable, "the database is unavailable, and this needs it; try again later")
}

func wake(signal chan<- struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}

// pause waits for a time or a signal, and reports whether ctx still runs.
func pause(ctx context.Context, most time.Duration, signal <-chan struct{}) bool {
	select {
	case <-time.After(most):
	case <-signal:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
