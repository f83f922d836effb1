package engine

import (
	"slices"

	"github.com/telos-mqtt/telos/broker/internal/journal"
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

// send offers the message to every subscription and group on r.
func (d *dispatch) send(r *route) {
	for subs := r.subs; len(subs) > 0; {
		s, n := subs[0].session, 1
		for n < len(subs) && subs[n].session == s {
			n++
		}
		s.offer(d, subs[:n], anyone)
		subs = subs[n:]
	}
	for _, g := range r.groups {
		d.share(g)
	}
}

// share gives the message to the next member of g that is allowed it.
func (d *dispatch) share(g *group) bool {
	members := *g.members.Load()
	turn := g.turn.Add(1)
	for wanted := readyOnly; wanted <= anyone; wanted++ {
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
	if wanted <= connectedOnly && c == nil || wanted == readyOnly && (c.conn.Blocked() || c.unacked >= c.window) {
		return false
	}
	return s.take(d, subs, wanted == anyone)
}

// take is offer with s.mu held.
func (s *session) take(d *dispatch, subs []*subscription, final bool) bool {
	m, cleared := d.message, &s.cleared
	ignores := func(sub *subscription) bool { return sub.gone || sub.NoLocal && m.origin == s.id }
	if slices.ContainsFunc(subs, ignores) {
		subs = slices.DeleteFunc(slices.Clone(subs), ignores)
	}
	if len(subs) == 0 || s == d.except {
		return false
	}
	if s.clear(cleared, subs, m, &d.view); !cleared.Allowed {
		if final {
			s.note(cleared, m, &d.view)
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
	if e.via == nil || e.via.group == "" || e.qos == 2 && e.state != queued {
		return false
	}
	s.orphans = append(s.orphans, *e)
	e.stored = false
	return true
}

// rehome offers the shared messages that s will not deliver to the rest of their groups.
func (e *Engine) rehome(s *session, orphans []entry, due *wakeups) {
	for i := range orphans {
		orphan := &orphans[i]
		d := dispatch{view: e.view(), message: orphan.message, due: due, except: s}
		if g := e.index.groupOf(orphan.via.subscriptionKey); g != nil {
			d.share(g)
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
	var r route
	d := dispatch{view: e.view(), message: m, due: due, except: except}
	if m.seal(d.view, d.Consent(m.topic, d.now)); m.retain {
		_, _ = e.retain(m, false) // it fails only if told that it must not lose the message
	}
	e.index.resolve(&r, m.topic)
	d.send(&r)
}

// needsDisk reports whether a message at QoS 1 or 2 on r could be owed to a persistent session.
func (r *route) needsDisk() bool {
	durable := func(sub *subscription) bool { return sub.session.durable }
	return slices.ContainsFunc(r.subs, durable) ||
		slices.ContainsFunc(r.groups, func(g *group) bool { return slices.ContainsFunc(*g.members.Load(), durable) })
}
