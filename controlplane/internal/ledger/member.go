package ledger

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/precedence"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

// While a node holds a lease, the cluster acknowledges no change that the node has not put in force. The node counts
// its lease from the moment before it asked for it. A writer that hears nothing from the node waits for one lease,
// counted from after its commit. So the lease always ends first, and each side needs only its own monotonic clock.

// renewalsPerLease lets several renewals in a row be late or lost.
const renewalsPerLease = 6

// member is what a Ledger needs to share its log with other nodes.
type member struct {
	*Ledger
	self       store.Node
	membership *store.Membership
	peers      peers

	epoch    time.Time    // what until is counted from
	until    atomic.Int64 // the end of the lease
	attached chan struct{}
	attach   func()
	moved    signal // raised when the log or the state may have changed
	workers  sync.WaitGroup
}

// signal wakes one goroutine, once however often it is raised meanwhile.
type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// await returns false if ctx ends before the signal is raised or most has passed.
func (s signal) await(ctx context.Context, most time.Duration) bool {
	select {
	case <-s:
	case <-time.After(most):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

func sleep(ctx context.Context, d time.Duration) bool { return signal(nil).await(ctx, d) }

func (l *Ledger) join(ctx context.Context, self store.Node) (*member, error) {
	membership, err := l.store.Join(ctx, self)
	if err != nil {
		return nil, err
	}
	m := &member{
		Ledger: l, self: self, membership: membership, epoch: time.Now(), attached: make(chan struct{}),
		moved: make(signal, 1),
	}
	m.attach = sync.OnceFunc(func() { close(m.attached) })
	m.peers.wanted = make(signal, 1)
	m.peers.latest.Store(&peerList{superseded: make(chan struct{})})
	return m, nil
}

// run returns once ctx has ended and the lease is given up.
func (m *member) run(ctx context.Context) {
	for _, work := range []func(context.Context){m.listen, m.follow, m.keepRenewing, m.watchPeers, m.prepareImports} {
		m.workers.Go(func() { work(ctx) })
	}
	for ctx.Err() == nil {
		select {
		case first := <-m.queue:
			m.commitShared(context.WithoutCancel(ctx), first)
		case <-ctx.Done():
		}
	}
	m.workers.Wait()
	m.leave(ctx)
}

func (m *member) leave(ctx context.Context) {
	m.until.Store(0)
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	if err := m.membership.Leave(ctx); err != nil {
		m.log.Warn("cannot give up this node's lease; the others will wait for it to run out", "error", err)
	}
}

// commitShared plans against the very end of the log, so nothing is refused,
// or taken for a repeat, because of a state that is out of date.
func (m *member) commitShared(ctx context.Context, first *job) {
	// Wait for this node to finish enforcing earlier changes before asking for the cluster's lock, so that a slow node
	// does not keep the others waiting. The write lock is free meanwhile, so that this node can follow their changes.
	m.awaitFollower()
	locked, err := m.store.LockLog(ctx, 2*store.Timeout)
	group := m.gather(first)
	if err == nil {
		err = m.write(ctx, locked, group)
		locked.Unlock()
	}
	m.moved.raise()
	m.finish(group, err, func(again []*job) error {
		locked, err := m.store.LockLog(ctx, 2*store.Timeout)
		if err != nil {
			return err
		}
		defer m.moved.raise()
		defer locked.Unlock()
		return m.write(ctx, locked, again)
	})
}

// awaitFollower returns once follow is not in the middle of putting a change in force.
func (m *member) awaitFollower() {
	m.mu.Lock()
	defer m.mu.Unlock()
}

func (m *member) write(ctx context.Context, locked *store.LockedLog, group []*job) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := m.advance(ctx, locked.Head); err != nil {
		return err
	}
	next, entries := m.plan(group)
	if len(entries) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, timeToWrite(entries))
	defer cancel()
	if err := locked.Append(ctx, entries, next.Snapshot); err != nil {
		return err
	}
	if err := m.publish(next, entries); err != nil {
		return errors.Join(store.ErrOutcomeUnknown, err)
	}
	return nil
}

func (m *member) listen(ctx context.Context) {
	for ok := true; ok; ok = sleep(ctx, pollInterval) {
		err := m.store.Listen(ctx, func(hint store.Hint) {
			switch {
			case hint == store.Appended:
				m.moved.raise()
			case hint == store.Staged:
				m.imports.staged.raise()
			case m.peers.waiters.Load() > 0:
				m.peers.wanted.raise()
			}
		})
		m.log.Debug("not listening for changes; polling goes on", "error", err)
	}
}

// follow puts other nodes' changes in force, and reports how far it has come.
func (m *member) follow(ctx context.Context) {
	var reported uint64
	for m.moved.await(ctx, pollInterval) {
		release := precedence.Claim()
		err := m.catchUpShared(ctx)
		if revision := m.State().Revision(); err == nil && revision > reported {
			brief, cancel := context.WithTimeout(ctx, store.Timeout)
			err = m.store.Report(brief, m.membership.Run, revision)
			if err == nil {
				reported = revision
			}
			cancel()
		}
		release()
		if ctx.Err() == nil {
			m.observe(err)
		}
	}
}

func (m *member) catchUpShared(ctx context.Context) error {
	brief, cancel := context.WithTimeout(ctx, store.Timeout)
	defer cancel()
	before := m.State()
	head, err := m.store.Latest(brief)
	if err != nil || head.Hash == before.Head.Hash {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if head.Revision > before.Revision() && head.Revision < m.State().Revision() {
		return nil // this node's own writer has gone further since
	}
	return m.advance(ctx, head)
}

// keepRenewing waits for Attach first, because a lease promises that a broker enforces the changes.
func (m *member) keepRenewing(ctx context.Context) {
	select {
	case <-m.attached:
	case <-ctx.Done():
	}
	for lost := false; ctx.Err() == nil; sleep(ctx, m.self.Lease/renewalsPerLease) {
		switch err := m.renew(ctx); {
		case ctx.Err() != nil:
		case m.left() <= 0 && !lost:
			lost = true
			m.log.Error("this node has no lease, and holds its deliveries until it has caught up", "error", err)
		case m.left() > 0 && lost:
			lost = false
			m.log.Info("this node has a lease again", "revision", m.State().Revision())
		}
	}
}

func (m *member) renew(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, m.self.Lease)
	defer cancel()
	before, asked := m.State(), time.Since(m.epoch)
	head, err := m.membership.Renew(ctx)
	if err != nil {
		return err
	}
	if head.Revision <= before.Revision() && head.Hash != before.Head.Hash {
		return errDiverged(before.Head, head)
	}
	for state := m.State(); state.Revision() < head.Revision; state = m.State() {
		m.moved.raise()
		select {
		case <-state.Superseded():
		case <-ctx.Done():
			return fmt.Errorf("revision %d is not in force here yet", head.Revision)
		}
	}
	m.until.Store(int64(asked + m.self.Lease))
	return nil
}

func (m *member) left() time.Duration {
	return max(time.Duration(m.until.Load())-time.Since(m.epoch), 0)
}

// Node returns this node's name, or "" outside a cluster.
func (l *Ledger) Node() string {
	if l.member == nil {
		return ""
	}
	return l.member.self.Name
}
