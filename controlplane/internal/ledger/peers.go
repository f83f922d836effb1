package ledger

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// peers is what this node knows of the other nodes. All changes that wait for them share it.
type peers struct {
	latest            atomic.Pointer[peerList]
	waiters           atomic.Int64
	wanted            signal        // somebody needs a new list
	inForceEverywhere atomic.Uint64 // every node that delivers has this revision in force
}

// peerList is the other nodes that may hold a lease. It was read from the database after the time asked.
type peerList struct {
	asked      time.Time
	nodes      []store.Node
	superseded chan struct{}
}

// leaseWithMargin adds a tenth to a node's lease, in case this node's clock runs faster than that node's.
func leaseWithMargin(n store.Node) time.Duration { return n.Lease + n.Lease/10 }

// lastRenewal is a node's count of renewals, and when this node first saw that count.
type lastRenewal struct {
	renewals uint64
	at       time.Time
}

// watchPeers reads the nodes, and marks as lapsed those that have been silent for a whole lease.
func (m *member) watchPeers(ctx context.Context) {
	const eager = 25 * time.Millisecond // in case hints are lost
	var renewals map[string]lastRenewal
	for r, pause := &m.peers, time.Duration(0); r.wanted.await(ctx, pause); {
		brief, cancel := context.WithTimeout(ctx, store.Timeout)
		next := &peerList{asked: time.Now(), superseded: make(chan struct{})}
		if nodes, err := m.store.Nodes(brief); err == nil {
			next.nodes = slices.DeleteFunc(nodes, func(n store.Node) bool {
				return n.Standing != store.Up || n.Run == m.membership.Run
			})
			close(r.latest.Swap(next).superseded)
			renewals = m.lapseSilent(brief, next, renewals)
		}
		cancel()
		pause = pollInterval
		if r.waiters.Load() > 0 {
			pause = eager
		}
	}
}

func (m *member) lapseSilent(ctx context.Context, c *peerList, earlier map[string]lastRenewal) map[string]lastRenewal {
	renewals := make(map[string]lastRenewal, len(c.nodes))
	for _, n := range c.nodes {
		seen, known := earlier[n.Run]
		if !known || seen.renewals != n.Renewals {
			seen = lastRenewal{n.Renewals, time.Now()}
		}
		renewals[n.Run] = seen
		if c.asked.Sub(seen.at) <= leaseWithMargin(n) {
			continue
		}
		err := m.store.Lapse(ctx, n)
		if err == nil {
			m.log.Warn("a node's lease has run out; changes no longer wait for it", "node", n.Name)
		}
	}
	return renewals
}

var errUnconfirmed = policies.Refuse(policies.Unavailable,
	"the change is stored, but not known to be in force on every node; send it again")

// awaitOthers returns once every other node has either put a committed revision in force or lost its lease.
func (m *member) awaitOthers(ctx context.Context, revision uint64) error {
	r, committed := &m.peers, time.Now()
	if r.inForceEverywhere.Load() >= revision {
		return nil
	}
	r.waiters.Add(1)
	defer r.waiters.Add(-1)
	r.wanted.raise()
	for {
		// Only a list from after the commit shows every node that may have renewed before it.
		c, wait := r.latest.Load(), m.self.Lease+store.Timeout
		listIsFresh := c.asked.After(committed)
		if listIsFresh {
			wait = c.longestLease(revision)
		}
		wait -= time.Since(committed)
		switch {
		case wait <= 0 && listIsFresh:
			r.noteInForceEverywhere(revision)
			return nil
		case wait <= 0:
			return errUnconfirmed
		}
		select {
		case <-c.superseded:
		case <-time.After(wait):
		case <-ctx.Done():
			return errUnconfirmed
		case <-m.stopped:
			return errUnconfirmed
		}
	}
}

// longestLease returns the longest lease among the nodes that lack revision, or 0 if all have it.
func (c *peerList) longestLease(revision uint64) (longest time.Duration) {
	for _, n := range c.nodes {
		if n.Applied < revision {
			longest = max(longest, leaseWithMargin(n))
		}
	}
	return longest
}

func (r *peers) noteInForceEverywhere(revision uint64) {
	for known := r.inForceEverywhere.Load(); known < revision && !r.inForceEverywhere.CompareAndSwap(known, revision); {
		known = r.inForceEverywhere.Load()
	}
}

// Nodes returns the latest run of each node of the cluster, and none outside one.
func (l *Ledger) Nodes(ctx context.Context) ([]store.Node, error) {
	if l.member == nil {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, store.Timeout)
	defer cancel()
	nodes, err := l.store.Nodes(ctx)
	if err != nil {
		return nil, l.readRefusal(err)
	}
	return slices.DeleteFunc(nodes, func(n store.Node) bool { return n.Replaced }), nil
}

// Dismiss forgets a node that holds no lease. If its process still runs, it never gets one again.
func (l *Ledger) Dismiss(ctx context.Context, name string) error {
	ctx, cancel := context.WithTimeout(ctx, store.Timeout)
	defer cancel()
	if err := l.store.Dismiss(ctx, name); err != nil {
		return writeRefusal(err)
	}
	return nil
}
