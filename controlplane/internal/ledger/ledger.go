package ledger

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// pollInterval is how often the log is looked at while nobody writes.
const pollInterval = 500 * time.Millisecond

// Enforcer puts a snapshot in force, and returns once it is.
type Enforcer func(next *policies.Snapshot, changes []policies.Change)

// Ledger holds the state in force, and is the only thing that changes it.
type Ledger struct {
	store   *store.Store
	options policies.Options
	log     *slog.Logger
	metrics *metrics

	state    atomic.Pointer[State]
	accounts accounts
	down     atomic.Bool // the last use of the database failed
	past     past

	// mu is the write lock. It guards the fields below it and the store's
	// writing side, and is held from planning a change until it is in force.
	mu      sync.Mutex
	enforce Enforcer
	unsure  bool // the log may be ahead of state

	queue   chan *job
	stop    context.CancelFunc
	stopped chan struct{}
}

// Open loads the current state from db, which stays the caller's to close.
func Open(ctx context.Context, db *store.Store, options policies.Options, log *slog.Logger, registry prometheus.Registerer) (*Ledger, error) {
	l := &Ledger{
		store: db, options: options, log: log,
		accounts: accounts{byName: map[string]Account{}},
		past:     past{turn: make(chan struct{}, 1)},
		enforce:  func(*policies.Snapshot, []policies.Change) {},
		queue:    make(chan *job), stopped: make(chan struct{}),
	}
	state, err := l.load(ctx)
	if err != nil {
		return nil, fmt.Errorf("loading from the database: %w", err)
	}
	state.superseded = make(chan struct{})
	l.state.Store(state)
	l.metrics = newMetrics(l, registry)
	ctx, l.stop = context.WithCancel(context.WithoutCancel(ctx))
	go l.run(ctx)
	return l, nil
}

// Close finishes the commit under way and refuses later ones.
func (l *Ledger) Close() error {
	l.stop()
	<-l.stopped
	return nil
}

// Closed is closed once Close has taken effect.
func (l *Ledger) Closed() <-chan struct{} { return l.stopped }

// Stopped reports whether Close has taken effect.
func (l *Ledger) Stopped() bool {
	select {
	case <-l.stopped:
		return true
	default:
		return false
	}
}

// State returns what is in force.
func (l *Ledger) State() *State { return l.state.Load() }

// DatabaseUp reports whether the database worked when it was last used.
func (l *Ledger) DatabaseUp() bool { return !l.down.Load() }

// Attach calls enforce with the current snapshot, and from then on for every change.
func (l *Ledger) Attach(enforce Enforcer) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.enforce = enforce
	enforce(l.State().Snapshot, nil)
}

func (l *Ledger) run(ctx context.Context) {
	defer close(l.stopped)
	poll := time.NewTimer(pollInterval)
	defer poll.Stop()
	for ctx.Err() == nil {
		select {
		case first := <-l.queue:
			l.commit(context.WithoutCancel(ctx), l.gather(first))
		case <-poll.C:
			l.mu.Lock()
			if err := l.catchUp(ctx); ctx.Err() == nil {
				l.observe(err)
			}
			l.mu.Unlock()
		case <-ctx.Done():
		}
		poll.Reset(pollInterval)
	}
}

// catchUp puts in force whatever the log holds beyond the state.
func (l *Ledger) catchUp(ctx context.Context) error {
	brief, cancel := context.WithTimeout(ctx, store.Timeout)
	defer cancel()
	state := l.State()
	head, err := l.store.Head(brief, l.unsure)
	if err != nil {
		return err
	}
	if head.Hash != state.Head.Hash {
		l.unsure = true
		entries, err := l.readOn(ctx, state.Head, head)
		if err != nil {
			return err
		}
		if err := l.publish(state.after(entries), entries); err != nil {
			return err
		}
	}
	l.unsure = false
	return nil
}

// readOn returns the entries that lead from one head to another, with their secrets.
func (l *Ledger) readOn(ctx context.Context, from, to store.Head) ([]store.Entry, error) {
	ctx, cancel := context.WithTimeout(ctx, bulkTimeout)
	defer cancel()
	var entries []store.Entry
	hash := from.Hash
	err := l.store.Entries(ctx, store.Query{Since: from.Revision, Until: to.Revision}, func(e store.Entry) bool {
		hash, entries = e.Digest(hash), append(entries, e)
		return true
	})
	if err != nil {
		return nil, err
	}
	if hash != to.Hash {
		return nil, fmt.Errorf("the log, now at revision %d, does not continue revision %d as this process knows it; "+
			"if the database was restored, restart Telos", to.Revision, from.Revision)
	}
	for kind, thing := range map[policies.ChangeKind]store.Thing{policies.PutPrincipal: store.Principals, store.CreateToken: store.Tokens} {
		wanted := map[string]*store.Record{}
		for i := range entries {
			if r := &entries[i].Record; r.Kind == kind {
				wanted[r.Principal+r.Key] = r
			}
		}
		if len(wanted) == 0 {
			continue
		}
		err = errors.Join(err, l.store.State(ctx, thing, func(stored store.Record) {
			if r := wanted[stored.Principal+stored.Key]; r != nil && r.Revision == stored.Revision {
				r.Secret = stored.Secret
			}
		}))
	}
	return entries, err
}

// publish puts committed entries in force. If that fails the state stays behind
// the log, so the next catchUp tries again.
func (l *Ledger) publish(next *State, entries []store.Entry) error {
	err := contain(func() error {
		for i := range entries {
			l.accounts.apply(&entries[i].Record)
		}
		l.enforce(next.Snapshot, changesOf(entries))
		return nil
	})
	if err != nil {
		l.unsure = true
		return err
	}
	next.superseded = make(chan struct{})
	close(l.state.Swap(next).superseded)
	return nil
}

// observe logs when the database stops or starts working.
func (l *Ledger) observe(err error) {
	switch wasDown := l.down.Swap(err != nil); {
	case err != nil && !wasDown:
		l.log.Error("the database is unavailable: delivery goes on, and changes fail until it is back", "error", err)
	case err == nil && wasDown:
		l.log.Info("the database is back", "revision", l.State().Revision())
	}
}

// contain turns a panic into an error, so that one bad change cannot end the process.
func contain(step func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
	}()
	return step()
}
