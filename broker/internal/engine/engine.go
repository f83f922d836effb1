package engine

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/backlog"
	"github.com/telos-mqtt/telos/broker/internal/command"
	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/retained"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/broker/internal/stats"
	"github.com/telos-mqtt/telos/broker/internal/tally"
	"github.com/telos-mqtt/telos/broker/internal/unreserved"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// Limits are the bounds on what clients can make the broker hold or do. None may be zero.
type Limits struct {
	policies.Limits
	Connections, Sessions, Subscriptions       int
	QueueBytes, TotalQueueBytes, RetainedBytes int
	BacklogBytes, TotalBacklogBytes            int
	TotalSubscriptions, CommandRate            int
	ReceiveMaximum                             uint16
}

// Config is what an Engine is made from. The fields that gate.Config also has are explained there.
type Config struct {
	File             string
	Key, OldKey      []byte // see journal.Options
	RefuseOverflow   bool   // a full queue makes publishers wait, and does not lose their messages
	Parser           command.Parser
	Limits           Limits
	Recorder         tally.Recorder
	RecordUnreserved bool
	Held             func() bool
	Lease            func() time.Duration
	SysInterval      time.Duration
	Version          string
	Log              *slog.Logger
}

// Engine routes messages between the sessions of one server.
type Engine struct {
	Config
	Stats    *stats.Stats
	Gate     *gate.Gate
	Store    *sessionstore.Store
	Backlogs *backlog.Store

	retained *retained.Store
	cluster  Cluster
	// clustered spares a single server the call through cluster, and the copy of its arguments, for each message.
	clustered bool
	// stalled says that some outbox waits for something that sends no signal: a hold, or a failing disk.
	stalled     atomic.Bool
	draining    atomic.Bool
	diskRoom    atomic.Int64 // how many more bytes backlogs may write
	filterBytes atomic.Int64 // of all subscriptions

	started time.Time
	running context.Context
	stop    context.CancelFunc
	chores  sync.WaitGroup
	closing sync.RWMutex // keeps a chore from being added while Close waits for them
	// leftovers deal with the backlogs that a restart has found without an owner. Start calls them.
	leftovers []func()

	index      index
	registry   registry
	unreserved unreserved.Sample
	loans      retained.Loans
	full       fullQueues
}

// Open returns the Engine of a single server, with its stored sessions and messages, enforcing snapshot.
func Open(config Config, snapshot *policies.Snapshot) (*Engine, error) {
	e, err := New(config, snapshot)
	if err != nil {
		return nil, err
	}
	_, err = e.restore()
	if err != nil {
		return nil, errors.Join(err, e.Close())
	}
	return e, nil
}

// New opens the file and loads nothing. It is for a node of a cluster, which calls RestoreInCluster next.
func New(config Config, snapshot *policies.Snapshot) (*Engine, error) {
	store, err := sessionstore.Open(config.File, config.Key, config.OldKey, config.Log)
	if err != nil {
		return nil, err
	}
	backlogs, err := backlog.Load(store.Journal, config.Log)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("read %s, %w", config.File, err), store.Close())
	}
	e := &Engine{Config: config, Stats: &stats.Stats{}, Store: store, Backlogs: backlogs, started: time.Now()}
	e.full.local = map[*subscription]fullMark{}
	e.measureDisk()
	e.Gate = gate.New(gate.Config{
		Recorder: config.Recorder, RecordUnreserved: config.RecordUnreserved, Held: config.Held, Lease: config.Lease,
		Stats: e.Stats, Log: config.Log,
	}, snapshot)
	e.retained = retained.New(store, config.Limits.RetainedBytes, e.Stats, config.Log)
	e.cluster = singleServer{e}
	e.registry.byID = map[string][]*session{}
	e.running, e.stop = context.WithCancel(context.Background())
	return e, nil
}

// tick is how often the engine looks at things that send no signal when they change.
const tick = 50 * time.Millisecond

// Start begins all that runs on a timer: wills, expiry and $SYS.
func (e *Engine) Start() {
	for _, s := range e.registry.all() {
		e.review(s)
	}
	for _, clearAway := range e.leftovers {
		clearAway()
	}
	e.every(tick, func() {
		e.retryStalled()
		e.measureDisk()
		e.reviewFull()
	})
	e.every(10*time.Second, e.dropExpired)
	e.every(10*time.Second, e.dropExpiredFromBacklogs)
	if e.clustered {
		e.every(time.Second/2, e.findTakersElsewhere)
	}
	if e.SysInterval > 0 {
		e.publishSys()
		e.every(e.SysInterval, e.publishSys)
	}
}

// guarded wraps work that belongs to no connection, so that a panic in it does not end the process.
func (e *Engine) guarded(work func()) func() {
	return func() {
		defer func() {
			cause := recover()
			if cause != nil {
				e.Log.Error("panic in background work", "panic", cause, "stack", string(debug.Stack()))
				e.Stats.Panics.Add(1)
			}
		}()
		work()
	}
}

// background runs work in a goroutine that Close waits for. Once the Engine has stopped, it does nothing.
func (e *Engine) background(work func()) {
	e.closing.RLock()
	defer e.closing.RUnlock()
	if e.running.Err() == nil {
		e.chores.Go(e.guarded(work))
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

// StoreFailing reports whether the last write to disk failed.
func (e *Engine) StoreFailing() bool { return e.Store.Err() != nil }

// DisconnectAll ends every connection, so that the clients look for another server.
func (e *Engine) DisconnectAll(reason string) {
	for _, s := range e.registry.all() {
		s.locked(func() {
			if s.connection != nil {
				s.connection.conn.Stop(wire.Errorf(wire.ServerUnavailable, "%s", reason))
			}
		})
	}
}

// Drain stops taking messages. It then waits for as long as connected clients keep taking theirs, or until ctx ends.
func (e *Engine) Drain(ctx context.Context) {
	const poll, patience = 10 * time.Millisecond, time.Second
	e.draining.Store(true)
	fewest, lastProgress := math.MaxInt, time.Now()
	for ctx.Err() == nil && time.Since(lastProgress) < patience {
		queued := 0
		for _, s := range e.registry.all() {
			s.locked(func() {
				if s.connection != nil {
					queued += s.outbox.length()
				}
			})
		}
		if queued == 0 {
			return
		}
		if queued < fewest {
			fewest, lastProgress = queued, time.Now()
		}
		time.Sleep(poll)
	}
}

// Draining reports whether Drain has been called.
func (e *Engine) Draining() bool { return e.draining.Load() }

// Context returns a context that ends at Stop.
func (e *Engine) Context() context.Context { return e.running }

// Stop ends what Start has begun, and leaves the file open.
func (e *Engine) Stop() { e.stop() }

// Close stops the Engine and closes the file. Every connection must have ended.
func (e *Engine) Close() error {
	e.closing.Lock()
	e.Stop()
	e.closing.Unlock()
	e.chores.Wait()
	return e.Store.Close()
}
