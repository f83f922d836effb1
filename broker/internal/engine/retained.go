package engine

import (
	"cmp"
	"math/bits"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/topictree"
	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// mostUnwritten bounds the writes that a failing disk may have waiting before no
// further topic is retained. Even a topic that is cleared again leaves one.
const mostUnwritten = 100_000

// retainedStore holds the retained message of each topic.
type retainedStore struct {
	expiring atomic.Int64 // how many have an expiry

	mu   sync.RWMutex // guards the fields below, and orders their writes to disk
	tree topictree.Tree[message]
	// removed holds the stamps of recent removals, in a cluster, so that an older
	// message that comes by a slower link does not bring a topic back.
	removed, removedEarlier map[string]uint64
}

// retainedSize also counts the nodes that m's topic may take in the tree.
func (m *message) retainedSize() int {
	const node = 64
	return m.size() + node*(strings.Count(m.topic, "/")+1)
}

// outdated reports whether the topic has had a later word than m.
func (r *retainedStore) outdated(m, old *message) bool {
	return m.stamp != 0 && (old != nil && old.stamp >= m.stamp || max(r.removed[m.topic], r.removedEarlier[m.topic]) >= m.stamp)
}

func (r *retainedStore) noteRemoval(m *message) {
	const generation = 50_000
	if r.removed == nil || len(r.removed) >= generation {
		r.removed, r.removedEarlier = map[string]uint64{}, r.removed
	}
	r.removed[m.topic] = m.stamp
}

// retainAndResolve retains m and makes r its route, in one step for a
// SUBSCRIBE: that gets m either as a retained message or as a live one.
func (e *Engine) retainAndResolve(m *message, mustKeep bool, r *route) (journal.Ticket, *wire.Error) {
	e.retained.mu.Lock()
	defer e.retained.mu.Unlock()
	ticket, full := e.retainLocked(m, mustKeep)
	e.index.resolve(r, m.topic)
	return ticket, full
}

// retainLocked makes m its topic's retained message, or removes that if m is empty.
// Past the limit it refuses a message that must be kept; any other still
// displaces the old one, which it has made out of date.
func (e *Engine) retainLocked(m *message, mustKeep bool) (journal.Ticket, *wire.Error) {
	old, kept := e.retained.tree.Get(m.topic), m
	if e.retained.outdated(m, old) {
		return 0, nil
	}
	growth := m.retainedSize()
	if old != nil {
		growth -= old.retainedSize()
	}
	crowded := old == nil && e.store.Err() != nil && e.store.Pending() >= mostUnwritten
	switch most := e.Limits.RetainedBytes; {
	case len(m.payload()) == 0:
		kept = nil
	case m.volatile || growth <= 0 || !crowded && int(e.Stats.RetainedBytes.Load())+growth <= most:
	case mustKeep && crowded:
		return 0, errCannotStore
	case mustKeep:
		return 0, wire.Errorf(wire.QuotaExceeded, "retained messages have reached their limit of %d bytes (--max-retained-bytes)", most)
	default:
		if kept = nil; bits.OnesCount64(e.Stats.Dropped[droppedRetainedFull].Add(1)) == 1 {
			client, _ := m.publisher()
			e.Log.Warn("message delivered and not retained", "client", client, "topic", m.topic,
				"cause", DropCauses[droppedRetainedFull], "limit", most, "disk_failing", crowded)
		}
	}
	if e.setRetained(m.topic, old, kept); kept == nil && m.stamp != 0 {
		e.retained.noteRemoval(m)
	}
	// Nothing slows a publisher at QoS 0, so its writes would pile up behind a slow or full disk.
	if m.volatile || m.qos == 0 && old == nil && kept == nil {
		return 0, nil
	}
	return e.store.setRetained(m.topic, kept), nil
}

// setRetained replaces old with m in memory; either may be nil. The store's lock must be held.
func (e *Engine) setRetained(topic string, old, m *message) {
	count := func(m *message, sign int64) {
		if m == nil || m.volatile {
			return
		}
		e.Stats.Retained.Add(sign)
		if e.Stats.RetainedBytes.Add(sign * int64(m.retainedSize())); m.expires != 0 {
			e.retained.expiring.Add(sign)
		}
	}
	count(old, -1)
	count(m, 1)
	e.retained.tree.Set(topic, m)
}

// dropRetained removes the messages that walk visits and doomed picks.
func (e *Engine) dropRetained(walk func(func(*message)), doomed func(*message) bool) (count int, ticket journal.Ticket) {
	e.retained.mu.Lock()
	defer e.retained.mu.Unlock()
	var found []*message
	walk(func(m *message) {
		if doomed(m) {
			found = append(found, m)
		}
	})
	for _, m := range found {
		e.setRetained(m.topic, m, nil)
		ticket = e.store.setRetained(m.topic, nil)
	}
	return len(found), ticket
}

// queueRetained offers sub the retained messages that it matches. They take no
// new memory, so all are queued if there is room for any. The store's read lock
// and session.mu must be held.
func (c *client) queueRetained(sub *subscription) {
	s := c.session
	d := dispatch{view: c.engine.view(), due: &c.due, retained: true, forced: s.hasRoom(0)}
	var found []*message
	c.engine.retained.tree.Overlap(string(sub.filter), func(m *message) {
		if !m.expired(d.now) {
			found = append(found, m)
		}
	})
	slices.SortFunc(found, func(a, b *message) int { return cmp.Compare(a.topic, b.topic) })
	for _, d.message = range found {
		s.take(&d, []*subscription{sub}, true)
	}
}
