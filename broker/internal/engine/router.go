package engine

import (
	"slices"

	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/stats"
	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// Dispatch is one message on its way into outboxes.
type Dispatch struct {
	gate.View
	Message *message.Message
	Due     *Wakeups
	Ticket  journal.Ticket // the message is safe from a crash once this is durable

	except      *session // must not get the message
	retained    bool     // it is sent because of a SUBSCRIBE
	fromBacklog *backlogOffer
}

// Readiness is what a member of a shared group must meet to be given a message. The group is asked with each value
// in order, until a member takes the message. The values cross NATS.
type Readiness int

// The levels of Readiness.
const (
	KeepingUp Readiness = iota // connected, not behind with reading, and with room in its window
	Connected
	HasRoom // it may be offline
	Anyone  // this is the last offer, so a denial or a drop is final and is recorded
)

// route retains and routes a message that was published on this node. The arguments are those of Cluster.Publish.
func (e *Engine) route(d *Dispatch, r *Route, mustKeep bool) (refused *wire.Error) {
	if !e.clustered || d.Message.Volatile() {
		return e.publishHere(d, r, mustKeep)
	}
	d.Ticket, refused = e.cluster.Publish(*d, r, mustKeep)
	return refused
}

func (e *Engine) publishHere(d *Dispatch, r *Route, mustKeep bool) *wire.Error {
	refused := e.RetainAndResolve(d, r, mustKeep)
	if refused != nil {
		return refused
	}
	d.OfferToUnshared(r)
	for _, g := range r.Groups {
		d.OfferToGroup(g, KeepingUp, Anyone)
	}
	return nil
}

// RetainAndResolve retains the message if its publisher asked for that, and makes r its route on this node.
//
// No SUBSCRIBE can come between the two. A new subscription therefore gets the message either as a retained one or as
// a live one, and never as both.
func (e *Engine) RetainAndResolve(d *Dispatch, r *Route, mustKeep bool) (refused *wire.Error) {
	m := d.Message
	if !m.Retain() {
		e.index.resolve(r, m.Topic())
		return nil
	}
	d.Ticket, refused = e.retained.Retain(m, mustKeep, func() { e.index.resolve(r, m.Topic()) })
	return refused
}

// OfferToUnshared offers the message to every subscription on r that is not shared.
func (d *Dispatch) OfferToUnshared(r *Route) {
	for subs := r.subs; len(subs) > 0; {
		s, n := subs[0].session, 1
		for n < len(subs) && subs[n].session == s {
			n++
		}
		s.offer(d, subs[:n], Anyone)
		subs = subs[n:]
	}
}

// OfferToGroup gives the message to the next member of g that is allowed it, and reports whether there was one. It
// goes round the members once for each Readiness from first to last.
func (d *Dispatch) OfferToGroup(g *Group, first, last Readiness) bool {
	members := *g.members.Load()
	start := g.nextMember.Add(1)
	for required := first; required <= last; required++ {
		for skipped := range uint64(len(members)) {
			i := (start + skipped) % uint64(len(members))
			taken := members[i].session.offer(d, members[i:i+1], required)
			if taken {
				g.nextMember.Add(skipped) // otherwise the member after a denied one would get a double share
				return true
			}
		}
	}
	return false
}

// offer takes s.mu. It reports whether the message needs no further offer: the session has queued it, or dropped it.
func (s *session) offer(d *Dispatch, subs []*subscription, required Readiness) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.connection
	switch {
	case s.handedOver && subs[0].Group != "",
		required <= Connected && c == nil,
		required == KeepingUp && (c.conn.Blocked() || c.unacked >= c.window):
		return false
	}
	return s.queueIfAllowed(d, subs, required)
}

// queueIfAllowed is offer with s.mu held. Only the last offer records a denial or a drop.
func (s *session) queueIfAllowed(d *Dispatch, subs []*subscription, required Readiness) bool {
	m, final := d.Message, required == Anyone
	s.candidates = s.candidates[:0]
	for _, sub := range subs {
		if !sub.Removed() && (!sub.NoLocal || !s.hasPublished(m)) {
			s.candidates = append(s.candidates, &sub.Subscription)
		}
	}
	if len(s.candidates) == 0 || s == d.except {
		return false
	}
	decision := s.recipient.Decide(s.candidates, m, &d.View)
	allowed, qos := decision.Subscriptions(), decision.QoS()
	switch {
	case len(allowed) < len(s.candidates) && s.engine.Gate.MayBeOutdated(&d.View, m):
		// The denial may be wrong. Queue the message for all, and leave the decision to the time of the write.
		allowed = s.candidates
		for _, sub := range allowed {
			qos = max(qos, min(sub.QoS, m.QoS()))
		}
	case len(allowed) == 0:
		needsWrite := final && s.recipient.RecordDenial(m, &d.View, s.connection != nil)
		if needsWrite {
			d.Due.add(s)
		}
		return false
	}
	e := entry{message: m, qos: qos, retained: d.retained}
	e.setSubscriptions(allowed)
	switch {
	case d.fromBacklog != nil:
		return s.offerFromBacklog(d, &e)
	case s.connection == nil && qos == 0:
		if final {
			s.dropEntry(stats.Offline, &e)
		}
		return final
	}
	group := subs[0].group
	where := s.placeFor(m.Size(), qos, group, 0)
	switch {
	case d.retained:
		where = s.placeForRetained()
	case where == nowhere && final && qos > 0 && s.engine.RefuseOverflow:
		s.markFull(d, subs, allowed)
		where = s.placeFor(m.Size(), qos, group, OverflowSlack)
	case where == inBacklog && required < HasRoom:
		return false // another member may be able to take it now
	}
	return s.queueAt(where, d, &e, group, final)
}

// queueAt is the end of queueIfAllowed.
func (s *session) queueAt(where place, d *Dispatch, e *entry, group *Group, final bool) bool {
	switch {
	case where == nowhere:
		if final {
			s.dropEntry(stats.QueueFull, e)
		}
		return final
	case where == inMemory:
		s.enqueue(e)
	case group != nil:
		d.Ticket = max(d.Ticket, s.engine.addToGroupBacklog(group, e.message))
		return true
	default:
		e.ticket = s.addToBacklog(e, d)
	}
	d.Ticket = max(d.Ticket, e.ticket)
	d.Due.add(s)
	return true
}

func (s *session) hasPublished(m *message.Message) bool {
	client, principal := m.Publisher()
	return client == s.id && principal == s.principal()
}

// needsDisk reports whether a message at QoS 1 or 2 on r could be queued for a persistent session or another node.
func (e *Engine) needsDisk(r *Route) bool {
	durable := func(sub *subscription) bool { return sub.session.durable }
	return slices.ContainsFunc(r.subs, durable) || e.cluster.WantedElsewhere(r.topic) ||
		slices.ContainsFunc(r.Groups, func(g *Group) bool { return slices.ContainsFunc(*g.members.Load(), durable) })
}
