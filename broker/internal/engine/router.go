package engine

import (
	"slices"

	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// dispatch is one message on its way into outboxes.
type dispatch struct {
	view
	message *message
	due     *wakeups
	except  *session       // has been given the message already
	ticket  journal.Ticket // the message is safe once this is durable

	retained bool // it is sent because of a SUBSCRIBE
	forced   bool // it is queued whatever the limit
}

// demand is how choosy an offer is. A shared group is asked with less each time.
type demand int

const (
	readyOnly demand = iota // connected, keeping up, and with room in its window
	connectedOnly
	anyWithRoom
	anyone // the last offer, so a denial or a drop is final and is recorded
)

// send retains and routes a message that was published on this node. r is
// scratch space that may hold its route already. See retainLocked for mustKeep.
func (e *Engine) send(d *dispatch, r *route, mustKeep bool) (full *wire.Error) {
	m, c := d.message, e.cluster
	if m.volatile {
		c = nil
	}
	if c != nil {
		m.stamp = c.clock.next(d.now)
		c.interests.routing.RLock()
		defer c.interests.routing.RUnlock()
	}
	if !m.retain {
		e.index.resolve(r, m.topic)
	} else if d.ticket, full = e.retainAndResolve(m, mustKeep, r); full != nil {
		return full
	}
	if d.sendOwn(r); c != nil {
		c.spread(d, r)
		return nil
	}
	for _, g := range r.groups {
		d.share(g, readyOnly, anyone)
	}
	return nil
}

// sendOwn offers the message to every subscription on r that is not shared.
func (d *dispatch) sendOwn(r *route) {
	for subs := r.subs; len(subs) > 0; {
		s, n := subs[0].session, 1
		for n < len(subs) && subs[n].session == s {
			n++
		}
		s.offer(d, subs[:n], anyone)
		subs = subs[n:]
	}
}

// share gives the message to the next member of g that is allowed it, asking with each demand from most to least.
func (d *dispatch) share(g *group, most, least demand) bool {
	members := *g.members.Load()
	turn := g.turn.Add(1)
	for wanted := most; wanted <= least; wanted++ {
		for skipped := range uint64(len(members)) {
			i := (turn + skipped) % uint64(len(members))
			if members[i].session.offer(d, members[i:i+1], wanted) {
				g.turn.Add(skipped) // or the member after a denied one would get its share too
				return true
			}
		}
	}
	return false
}

// offer reports whether the session took the message, or was the one to lose it.
func (s *session) offer(d *dispatch, subs []*subscription, wanted demand) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.client
	if s.handedOver && subs[0].group != "" || wanted <= connectedOnly && c == nil || wanted == readyOnly && (c.conn.Blocked() || c.unacked >= c.window) {
		return false
	}
	return s.take(d, subs, wanted == anyone)
}

// take is offer with s.mu held.
func (s *session) take(d *dispatch, subs []*subscription, final bool) bool {
	m, cleared := d.message, &s.cleared
	ignores := func(sub *subscription) bool { return sub.gone || sub.NoLocal && m.isFrom(s) }
	if slices.ContainsFunc(subs, ignores) {
		subs = slices.DeleteFunc(slices.Clone(subs), ignores)
	}
	if len(subs) == 0 || s == d.except {
		return false
	}
	if s.clear(cleared, subs, m, &d.view); len(cleared.allowed) < len(subs) && s.engine.behind(m, &d.view) {
		cleared.admitAll(subs, m)
	} else if !cleared.Allowed {
		if final {
			s.noteDenial(cleared, d)
		}
		return false
	}
	if unheard := s.client == nil && cleared.qos == 0; unheard || !d.forced && !s.hasRoom(m.size()) {
		if final && unheard {
			s.dropped(droppedOffline, m.topic)
		} else if final {
			s.dropped(droppedQueueFull, m.topic)
		}
		return final
	}
	e := entry{message: m, via: cleared.allowed[0], qos: cleared.qos, retained: d.retained}
	if len(cleared.allowed) > 1 {
		e.also = new(slices.Clone(cleared.allowed[1:]))
	}
	s.enqueue(&e)
	d.ticket = max(d.ticket, e.ticket)
	d.due.add(s.schedule())
	return true
}

// orphan sets e aside for another member of its group, and reports whether it
// is of a kind that may go to one. Its place on disk is kept until it has a new one.
func (s *session) orphan(e *entry) bool {
	if !e.shared() || e.qos == 2 && e.state != queued || s.superseded && s.handedOver {
		return false
	}
	s.orphans = append(s.orphans, *e)
	e.stored = false
	return true
}

// rehomeOrphans passes on what s has set aside.
func (e *Engine) rehomeOrphans(s *session) {
	var due wakeups
	e.store.Together(func() {
		var orphans []entry
		s.locked(func() { orphans, s.orphans = s.orphans, nil })
		e.rehome(s, orphans, &due)
	})
	due.flush()
}

// rehome offers the shared messages that s will not deliver to the rest of their groups.
// It runs inside Together, so that a crash leaves each with one member and an erasure finds it.
func (e *Engine) rehome(s *session, orphans []entry, due *wakeups) {
	for i := range orphans {
		orphan := &orphans[i]
		d := dispatch{view: e.view(), message: orphan.message, due: due, except: s}
		if c := e.cluster; c != nil {
			c.interests.routing.RLock()
			c.share(&d, hop{group: orphan.via.subscriptionKey, demand: connectedOnly}, false)
			c.interests.routing.RUnlock()
		} else if g := e.index.groupOf(orphan.via.subscriptionKey); g != nil {
			d.share(g, readyOnly, anyone)
		} else {
			s.locked(func() { s.dropped(droppedUnsubscribed, orphan.message.topic) })
		}
		if orphan.stored {
			e.store.removeEntry(s, orphan)
		}
	}
}

// publish retains and routes a message that no connection is waiting to have acknowledged.
func (e *Engine) publish(m *message, except *session, due *wakeups) {
	d := dispatch{view: e.view(), message: m, due: due, except: except}
	m.seal(d.view, d.Consent(m.topic, d.now))
	_ = e.send(&d, &route{}, false) // it fails only if told that it must not lose the message
}

// needsDisk reports whether a message at QoS 1 or 2 on r could be owed to a persistent session, or to another node.
func (e *Engine) needsDisk(r *route) bool {
	durable := func(sub *subscription) bool { return sub.session.durable }
	return slices.ContainsFunc(r.subs, durable) || e.cluster != nil && e.cluster.wantedElsewhere(r.topic) ||
		slices.ContainsFunc(r.groups, func(g *group) bool { return slices.ContainsFunc(*g.members.Load(), durable) })
}
