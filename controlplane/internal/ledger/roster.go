package ledger

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// roster is this node's watch on the others, shared by all who wait for them.
type roster struct {
	latest     atomic.Pointer[census]
	waiters    atomic.Int64
	wanted     signal        // somebody needs a new census
	everywhere atomic.Uint64 // a revision that no node can deliver without
}

// census is the other nodes that may hold a lease, as read after asked.
type census struct {
	asked      time.Time
	nodes      []store.Node
	superseded chan struct{}
}

// outlasts is a node's lease by a clock that runs up to a tenth faster than the node's.
func outlasts(n store.Node) time.Duration { return n.Lease + n.Lease/10 }

// sighting is when a node's latest renewal was first known.
type sighting struct {
	renewals uint64
	at       time.Time
}

// keepCounting reads the nodes, and marks as lapsed those that have been silent for a whole lease.
func (m *member) keepCounting(ctx context.Context) {
	const eager = 25 * time.Millisecond // in case hints are lost
	var sightings map[string]sighting
	for r, pause := &m.roster, time.Duration(0); r.wanted.await(ctx, pause); {
		brief, cancel := context.WithTimeout(ctx, store.Timeout)
		next := &census{asked: time.Now(), superseded: make(chan struct{})}
		if nodes, err := m.store.Nodes(brief); err == nil {
			next.nodes = slices.DeleteFunc(nodes, func(n store.Node) bool { return n.Standing != store.Up || n.Run == m.seat.Run })
			close(r.latest.Swap(next).superseded)
			sightings = m.lapseSilent(brief, next, sightings)
		}
		cancel()
		if pause = pollInterval; r.waiters.Load() > 0 {
			pause = eager
		}
	}
}

func (m *member) lapseSilent(ctx context.Context, c *census, earlier map[string]sighting) map[string]sighting {
	sightings := make(map[string]sighting, len(c.nodes))
	for _, n := range c.nodes {
		seen, known := earlier[n.Run]
		if !known || seen.renewals != n.Renewals {
			seen = sighting{n.Renewals, time.Now()}
		}
		if sightings[n.Run] = seen; c.asked.Sub(seen.at) > outlasts(n) && m.store.Lapse(ctx, n) == nil {
			m.log.Warn("a node's lease has run out; changes no longer wait for it", "node", n.Name)
		}
	}
	return sightings
}

var errUnconfirmed = policies.Refuse(policies.Unavailable, "the change is stored, but not known to be in force on every node; send it again")

// awaitOthers returns once each other node has applied a committed revision or can hold no lease without it.
func (m *member) awaitOthers(ctx context.Context, revision uint64) error {
	r, committed := &m.roster, time.Now()
	if r.everywhere.Load() >= revision {
		return nil
	}
	r.waiters.Add(1)
	defer r.waiters.Add(-1)
	r.wanted.raise()
	for {
		// Only a census from after the commit shows every node that may have renewed before it.
		c, wait := r.latest.Load(), m.self.Lease+store.Timeout
		informed := c.asked.After(committed)
		if informed {
			wait = c.longestLease(revision)
		}
		switch wait -= time.Since(committed); {
		case wait <= 0 && informed:
			r.reach(revision)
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

// longestLease is that of the nodes that lack revision, or 0 if none does.
func (c *census) longestLease(revision uint64) (longest time.Duration) {
	for _, n := range c.nodes {
		if n.Applied < revision {
			longest = max(longest, outlasts(n))
		}
	}
	return longest
}

func (r *roster) reach(revision uint64) {
	for known := r.everywhere.Load(); known < revision && !r.everywhere.CompareAndSwap(known, revision); {
		known = r.everywhere.Load()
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
		return nil, l.unreadable(err)
	}
	return slices.DeleteFunc(nodes, func(n store.Node) bool { return n.Replaced }), nil
}

// Dismiss forgets a node that holds no lease. If its process still runs, it never gets one again.
func (l *Ledger) Dismiss(ctx context.Context, name string) error {
	ctx, cancel := context.WithTimeout(ctx, store.Timeout)
	defer cancel()
	if err := l.store.Dismiss(ctx, name); err != nil {
		return unavailable(err)
	}
	return nil
}
