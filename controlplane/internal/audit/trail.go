package audit

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/telos-mqtt/telos/controlplane/internal/archive"
	"github.com/telos-mqtt/telos/controlplane/internal/decisionlog"
	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/notary"
	"github.com/telos-mqtt/telos/controlplane/internal/recorder"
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
	Archive    string
	KeyFile    string
	SealAfter  time.Duration
}

// Config is what a Trail is made from.
type Config struct {
	Options
	DataDir  string
	Database string // its database.Location
	Version  string
	Store    *store.Store
	Ledger   *ledger.Ledger
	Log      *slog.Logger
	Metrics  prometheus.Registerer
}

// Trail is the decision log. Its methods may be called concurrently.
type Trail struct {
	Config
	Recorder  *recorder.Recorder
	Decisions *decisionlog.Log
	notary    *notary.Notary
	upkeep    upkeep
	erased    chan struct{} // wakes the sender of notices early

	broker   atomic.Pointer[Broker]
	verified atomic.Pointer[Verification]

	running context.Context // ends with Close
	stop    context.CancelFunc
	workers sync.WaitGroup
	closed  atomic.Bool
}

// Open accounts for the time since the last run, and starts to record, seal, archive, sign and prune.
func Open(ctx context.Context, config Config) (t *Trail, err error) {
	t = &Trail{Config: config, erased: make(chan struct{}, 1)}
	t.upkeep.turn, t.upkeep.failing = make(chan struct{}, 1), map[string]string{}
	t.Decisions = &decisionlog.Log{Store: t.Store, Node: t.Node, Logger: t.Log}
	if t.SealAfter < 0 {
		return nil, errors.New("--audit-seal-after cannot be negative")
	}
	if t.Archive != "" {
		t.Decisions.Archive, err = archive.Open(t.Archive)
		if err != nil {
			return nil, fmt.Errorf("--audit-archive: %w", err)
		}
	}
	t.notary, err = notary.Open(notary.Config{
		DataDir: t.DataDir, KeyFile: t.KeyFile, Database: t.Database, Retention: t.Retention,
		Store: t.Store, Log: t.Log,
		Changes: func() store.Head { return t.Ledger.State().Head },
	})
	if err != nil {
		return nil, err
	}
	var written atomic.Uint64
	t.Recorder, err = recorder.Open(ctx, recorder.Config{
		DataDir: t.DataDir, Node: t.Node, Disabled: t.Disabled, Hold: t.Hold, Limit: uint64(t.SpoolBytes),
		Store: t.Store, Log: t.Log,
		Stored: func(p *store.Part) {
			written.Add(p.Rows())
			t.notary.Saw(p.Before, p.End)
		},
	})
	if err != nil {
		return nil, fmt.Errorf("the decision log: %w", err)
	}
	t.registerMetrics(&written)
	t.running, t.stop = context.WithCancel(context.Background())
	t.workers.Go(t.keepSigning)
	t.workers.Go(t.keepUp)
	return t, nil
}

// Flush returns once the database has all that was recorded before the call.
func (t *Trail) Flush(ctx context.Context) error { return t.unavailable(t.Recorder.Flush(ctx)) }

// Close stores and signs what was recorded. What the database does not take stays in the data folder. It may be
// called again.
func (t *Trail) Close() error {
	const patience = time.Second
	if t.closed.Swap(true) {
		return nil
	}
	t.stop()
	t.workers.Wait()
	err := t.Recorder.Close()
	if t.Recorder.Waiting() == 0 {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		_, _ = t.notary.Sign(ctx) // or else the next start does
	}
	return err
}

// unavailable keeps a database's error in the log.
func (t *Trail) unavailable(err error) error {
	if _, safe := errors.AsType[*policies.Refusal](err); err == nil || safe {
		return err
	}
	if errors.Is(err, notary.ErrCannotSign) {
		return policies.Refuse(policies.Unavailable, "%v", err)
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
