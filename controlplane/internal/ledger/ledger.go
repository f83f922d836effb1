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
	member  *member    // nil outside a cluster
	sole    *SoleLease // nil in a cluster, and on SQLite

	state    atomic.Pointer[State]
	accounts accounts
	down     atomic.Bool // the last use of the database failed
	past     past
	imports  imports

	// mu is the write lock. It guards the fields below it and the store's
	// writing side, and is held from planning a change until it is in force.
	mu          sync.Mutex
	enforce     Enforcer
	mayBeBehind bool // the log may be ahead of state

	queue   chan *job
	stop    context.CancelFunc
	stopped chan struct{}
}

// Open loads the current state from db, which stays the caller's to close.
// With a node, db is shared, and the Ledger joins the cluster as that node.
func Open(
	ctx context.Context, db *store.Store, node *store.Node, options policies.Options, log *slog.Logger,
	registry prometheus.Registerer,
) (*Ledger, error) {
	return open(ctx, db, node, nil, options, log, registry)
}

// Open is the package's Open for the database that s is a lease on. The caller still has to close s.
func (s *SoleLease) Open(
	ctx context.Context, options policies.Options, registry prometheus.Registerer,
) (*Ledger, error) {
	return open(ctx, s.store, nil, s, options, s.log, registry)
}

func open(ctx context.Context, db *store.Store, node *store.Node, sole *SoleLease, options policies.Options,
	log *slog.Logger, registry prometheus.Registerer,
) (*Ledger, error) {
	l := &Ledger{
		store: db, sole: sole, options: options, log: log,
		accounts: accounts{byName: map[string]Account{}},
		past:     past{replaying: make(chan struct{}, 1)},
		enforce:  func(*policies.Snapshot, []policies.Change) {},
		queue:    make(chan *job), stopped: make(chan struct{}),
	}
	var state *State
	err := db.Frozen(ctx, func(from store.Reader) (err error) {
		state, err = l.load(ctx, from, node != nil)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("loading from the database: %w", err)
	}
	state.superseded = make(chan struct{})
	l.state.Store(state)
	if node != nil {
		l.member, err = l.join(ctx, *node)
		if err != nil {
			return nil, err
		}
	}
	l.metrics = newMetrics(l, registry)
	l.imports.init(l.member)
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
	if l.member != nil {
		l.member.attach()
	}
}

func (l *Ledger) run(ctx context.Context) {
	defer close(l.stopped)
	var upkeep sync.WaitGroup
	defer upkeep.Wait()
	upkeep.Go(func() { l.tendImports(ctx) })
	if l.member != nil {
		l.member.run(ctx)
		return
	}
	poll := time.NewTimer(pollInterval)
	defer poll.Stop()
	var pace pace
	for ctx.Err() == nil {
		select {
		case first := <-l.queue:
			group := l.gather(pace.awaitCompany(first, l.queue)...)
			l.commit(context.WithoutCancel(ctx), group)
			pace.committed(group)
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
	head, err := l.store.Head(brief, l.mayBeBehind)
	if err != nil {
		return err
	}
	return l.advance(ctx, head)
}

// advance puts the log in force up to head. The write lock must be held.
func (l *Ledger) advance(ctx context.Context, head store.Head) error {
	if state := l.State(); head.Hash != state.Head.Hash {
		l.mayBeBehind = true
		entries, err := l.readBetween(ctx, state.Head, head)
		if err != nil {
			return err
		}
		if err := l.publish(state.after(entries), entries); err != nil {
			return err
		}
	}
	l.mayBeBehind = false
	return nil
}

// readBetween returns the entries that lead from one head to another, with their
// secrets and batches. It takes as long as they keep coming, and gives up on a silent connection.
func (l *Ledger) readBetween(ctx context.Context, from, to store.Head) ([]store.Entry, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	silence := time.AfterFunc(2*store.Timeout, cancel)
	defer silence.Stop()
	progress := func() { silence.Reset(2 * store.Timeout) }
	var entries []store.Entry
	hash := from.Hash
	err := l.store.StoredEntries(ctx, store.Query{Since: from.Revision, Until: to.Revision}, func(e store.Entry) bool {
		progress()
		hash, entries = e.Digest(hash), append(entries, e)
		return true
	})
	if err != nil {
		return nil, err
	}
	if hash != to.Hash {
		return nil, errDiverged(from, to)
	}
	return entries, errors.Join(
		l.addBatches(ctx, entries, progress),
		l.addSecrets(ctx, entries, policies.PutPrincipal, store.Principals, progress),
		l.addSecrets(ctx, entries, store.CreateToken, store.Tokens, progress))
}

func errDiverged(known, found store.Head) error {
	return fmt.Errorf("the log, now at revision %d, does not continue revision %d as this process knows it; "+
		"if the database was restored, restart Telos", found.Revision, known.Revision)
}

// addSecrets adds the hashes of passwords or tokens to the entries of one kind. The log does not hold them, so they
// come from the stored state, which may be newer than the entries.
func (l *Ledger) addSecrets(
	ctx context.Context, entries []store.Entry, kind policies.ChangeKind, stateKind store.StateKind, progress func(),
) error {
	const mostSingly = 256
	wanted := map[string]*store.Record{}
	for i := range entries {
		if r := &entries[i].Record; r.Kind == kind {
			wanted[r.Principal+r.Key] = r
		}
	}
	complete := func(stored store.Record) {
		progress()
		// If the same principal has changed again since, it gets its newer password rather than none.
		if r := wanted[stored.Principal+stored.Key]; r != nil &&
			(r.Revision == stored.Revision || r.Since != 0 && r.Since == stored.Since) {
			r.Secret = stored.Secret
		}
	}
	if len(wanted) > mostSingly {
		return l.store.State(ctx, stateKind, complete)
	}
	for name := range wanted {
		if err := l.store.StateOf(ctx, stateKind, name, complete); err != nil {
			return err
		}
	}
	return nil
}

// publish puts committed entries in force. If that fails the state stays behind
// the log, so the next catchUp tries again.
func (l *Ledger) publish(next *State, entries []store.Entry) error {
	err := catchPanic(func() error {
		for i := range entries {
			l.accounts.apply(&entries[i].Record)
		}
		l.enforce(next.Snapshot, changesOf(entries))
		return nil
	})
	if err != nil {
		l.mayBeBehind = true
		return err
	}
	next.superseded = make(chan struct{})
	close(l.state.Swap(next).superseded)
	return nil
}

// observe logs when the database stops or starts working.
func (l *Ledger) observe(err error) {
	rival := l.sole != nil && l.sole.observe(err)
	wasDown := l.down.Swap(err != nil)
	switch {
	case rival:
	case err != nil && !wasDown && l.member != nil:
		l.log.Error("the database is unavailable: changes fail, and delivery stops when this node's lease runs out",
			"error", err)
	case err != nil && !wasDown:
		l.log.Error("the database is unavailable: delivery goes on, and changes fail until it is back", "error", err)
	case err == nil && wasDown:
		l.log.Info("the database is back", "revision", l.State().Revision())
	}
}

// catchPanic turns a panic into an error, so that one bad change cannot end the process.
func catchPanic(step func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
	}()
	return step()
}
