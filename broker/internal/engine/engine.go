package engine

import (
	"context"
	"errors"
	"log/slog"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/command"
	"github.com/telos-mqtt/telos/broker/internal/mesh"
	"github.com/telos-mqtt/telos/policies"
)

// Control is the control plane, as the engine needs it.
type Control interface {
	Submit(context.Context, policies.Sender, policies.Change) (policies.Receipt, error)
	Authenticate(context.Context, policies.Credentials) (policies.Identity, error)
}

// Recorder is the decision log.
type Recorder interface {
	// RecordAhead does not keep the slice. If it returns false, the deliveries in it must not be made.
	RecordAhead([]policies.Decision) bool
}

// Erasures is what the control plane knows of who must erase what.
type Erasures interface {
	PendingErasures(context.Context, policies.Sender) ([][]byte, error)
	ConfirmErasure(ctx context.Context, sender policies.Sender, id string) error
}

// Limits are the bounds that the engine keeps. None may be zero.
type Limits struct {
	policies.Limits
	Connections, Sessions, Subscriptions       int
	QueueBytes, TotalQueueBytes, RetainedBytes int
	CommandRate                                int
	ReceiveMaximum                             uint16
}

// Config is all that an Engine is made from. Recorder, Erasures, Held, Lease, FlushDecisions and Mesh may be nil.
type Config struct {
	File             string
	Parser           command.Parser
	Limits           Limits
	Control          Control
	Recorder         Recorder
	RecordUnreserved bool
	Erasures         Erasures
	Held             func() bool
	Lease            func() time.Duration
	FlushDecisions   func(context.Context) error
	Mesh             *mesh.Mesh // the Engine closes it
	Passive          bool       // no client will connect to this node
	SysInterval      time.Duration
	Version          string
	Log              *slog.Logger
}

// controlTimeout bounds a wait for the control plane, during which the client's other packets wait too.
const controlTimeout = 30 * time.Second

// Engine routes messages between sessions.
type Engine struct {
	Config
	Stats Stats

	gate       gate
	index      index
	retained   retainedStore
	registry   registry
	store      *store
	unreserved sightings
	cluster    *cluster // nil on a single node
	started    time.Time

	// stalled says that some outbox waits for something that sends no signal: a hold or a failing disk.
	stalled  atomic.Bool
	draining atomic.Bool

	running context.Context
	stop    context.CancelFunc
	chores  sync.WaitGroup
}

// Open loads the stored sessions and messages, and enforces snapshot on them.
// With a Mesh it joins the cluster, within ctx.
func Open(ctx context.Context, config Config, snapshot *policies.Snapshot) (*Engine, error) {
	e := &Engine{Config: config, started: time.Now()}
	e.registry.byID = map[string][]*session{}
	e.gate.snapshot.Store(snapshot)
	e.running, e.stop = context.WithCancel(context.Background())
	var err error
	if e.store, err = openStore(config.File, config.Log); err != nil {
		return nil, err
	}
	if config.Mesh != nil {
		e.cluster, err = newCluster(ctx, e)
	}
	if err == nil {
		err = e.restore()
	}
	if err == nil && e.cluster != nil {
		err = e.cluster.join(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, e.Close())
	}
	return e, nil
}

// Start sets the clocks going: wills, expiry and $SYS.
func (e *Engine) Start() {
	for _, s := range e.registry.all() {
		e.review(s)
	}
	e.every(50*time.Millisecond, e.retryStalled)
	e.every(10*time.Second, e.sweepExpired)
	if e.SysInterval > 0 {
		e.publishSys()
		e.every(e.SysInterval, e.publishSys)
	}
}

// guarded returns work such that a panic in it, which belongs to no connection, does not end the process.
func (e *Engine) guarded(work func()) func() {
	return func() {
		defer func() {
			if cause := recover(); cause != nil {
				e.Log.Error("panic in background work", "panic", cause, "stack", string(debug.Stack()))
				e.Stats.Panics.Add(1)
			}
		}()
		work()
	}
}

func (e *Engine) every(interval time.Duration, chore func()) {
	chore = e.guarded(chore)
	e.chores.Go(func() {
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for {
			select {
			case <-e.running.Done():
				return
			case <-ticker.C:
				chore()
			}
		}
	})
}

func (e *Engine) retryStalled() {
	if e.held() || !e.stalled.Swap(false) {
		return
	}
	var due wakeups
	for _, s := range e.registry.all() {
		s.locked(func() { due.add(s.schedule()) })
	}
	due.flush()
}

func (e *Engine) held() bool { return e.Held != nil && e.Held() || e.stale() }

// Drain stops taking messages and waits while connected clients still take
// theirs, until ctx ends.
func (e *Engine) Drain(ctx context.Context) {
	const poll, patience = 10 * time.Millisecond, time.Second
	e.draining.Store(true)
	for least, progressed := -1, time.Now(); ctx.Err() == nil && time.Since(progressed) < patience; time.Sleep(poll) {
		owed := 0
		for _, s := range e.registry.all() {
			s.locked(func() {
				if s.client != nil {
					owed += s.outbox.length()
				}
			})
		}
		if owed == 0 {
			return
		}
		if least < 0 || owed < least {
			least, progressed = owed, time.Now()
		}
	}
}

// Close closes the file. Every connection must have ended.
func (e *Engine) Close() error {
	if e.cluster != nil {
		e.cluster.leave()
	}
	e.stop()
	e.chores.Wait()
	return e.store.Close()
}
