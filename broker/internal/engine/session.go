package engine

import (
	"sync"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// session is an MQTT session. It belongs to a principal: the same client id
// under another principal is another session.
type session struct {
	engine  *Engine
	id      string
	serial  uint64 // its key on disk
	durable bool   // it is on disk

	// inbound holds the QoS 2 identifiers that await PUBREL. It belongs to the
	// reading goroutine of the one connected client, so needs no lock.
	inbound map[uint16]journal.Ticket

	mu          sync.Mutex // guards the fields below, its subscriptions' mutable fields, and its client's
	identity    policies.Identity
	rights      *policies.Rights
	client      *client // nil while offline
	since       time.Time
	expiry      uint32
	ended       bool
	unsaved     bool // its record on disk is out of date
	will        *will
	timer       *time.Timer // for the will and the expiry, while offline
	subs        map[subscriptionKey]*subscription
	filterBytes int // of subs
	outbox      outbox
	orphans     []entry // shared messages that another member of their group must be offered
	abandoned   []entry // to be taken off the disk by the next save
	cleared     clearance
	tally       *tally // nil while empty
	drops       [dropCauseCount]uint64

	// In a cluster:
	stamp      uint64 // of the claim that last connected it
	handedOver bool   // another node has been given its messages
	superseded bool   // the client has a session on another node, so this one is to end
}

func (s *session) keepInbound(id uint16, ticket journal.Ticket) {
	if s.inbound == nil {
		s.inbound = map[uint16]journal.Ticket{}
	}
	s.inbound[id] = ticket
}

func (s *session) locked(work func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	work()
}

// save writes the session's record, if it has one. s.mu must be held.
func (s *session) save() journal.Ticket {
	if s.unsaved = false; !s.durable || s.ended {
		return 0
	}
	ticket := s.engine.store.putSession(s)
	for i := range s.abandoned {
		ticket = s.engine.store.removeEntry(s, &s.abandoned[i])
	}
	s.abandoned = nil
	return ticket
}

// leftovers are what remains to be done, without locks, once a session has changed state.
type leftovers struct {
	session *session
	will    *will
	sender  policies.Identity
	orphans []entry
}

func (e *Engine) tidy(l leftovers, due *wakeups) {
	e.rehome(l.session, l.orphans, due)
	if l.will != nil {
		e.publishWill(l.session, l.sender, l.will, due)
	}
}

// review publishes the will of an offline session and ends the session, each
// if its time has come, and sets a timer for the rest.
func (e *Engine) review(s *session) { e.reviewAfter(s, func() {}) }

// reviewAfter is review after a change that must be one step with it.
func (e *Engine) reviewAfter(s *session, change func()) {
	var due wakeups
	// On disk, the will leaves the session and enters the queues at once.
	e.store.Together(func() { e.tidy(e.advance(s, change), &due) })
	due.flush()
}

func (e *Engine) advance(s *session, change func()) leftovers {
	e.registry.mu.Lock()
	defer e.registry.mu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	if change(); s.client != nil || s.ended || e.running.Err() != nil {
		return leftovers{}
	}
	v := e.view()
	offline := v.now.Sub(s.since)
	next := time.Duration(s.expiry) * time.Second
	if s.will != nil && e.stale() {
		// Its owner's rights are not known to be current.
		s.stopTimer()
		s.timer = time.AfterFunc(leaseMargin, e.guarded(func() { e.review(s) }))
		return leftovers{}
	}
	if offline >= next || s.superseded || s.identity.Principal != "" && !s.rightsIn(&v).MayConnect() {
		left, _ := s.end()
		return left
	}
	left := leftovers{session: s, sender: s.identity}
	if s.will != nil && offline >= s.will.delay() {
		left.will, s.will, s.unsaved = s.will, nil, true
	} else if s.will != nil {
		next = min(next, s.will.delay())
	}
	if s.stopTimer(); s.will != nil || s.expiry != wire.NeverExpires {
		s.timer = time.AfterFunc(next-offline, e.guarded(func() { e.review(s) }))
	}
	if s.unsaved {
		s.save()
	}
	left.orphans, s.orphans = s.orphans, nil
	return left
}

func (s *session) stopTimer() {
	if s.timer != nil {
		s.timer.Stop()
		s.timer = nil
	}
}

// end removes an offline session and all that it holds. The registry's lock and s.mu must be held.
func (s *session) end() (leftovers, journal.Ticket) {
	e := s.engine
	e.unregister(s)
	s.ended = true
	s.stopTimer()
	var ticket journal.Ticket
	if s.durable {
		ticket = e.store.removeSession(s)
	}
	for _, sub := range s.subs {
		s.unsubscribe(sub)
	}
	for i := range s.outbox.inflight.count {
		if unacked := s.outbox.inflight.at(i); unacked.state != finished {
			s.orphan(unacked)
			s.finish(unacked)
		}
	}
	for ; s.superseded && s.handedOver && s.outbox.waiting.count > 0; s.outbox.waiting.pop() {
		s.forget(s.outbox.waiting.at(0)) // not lost: the other node has it
	}
	s.discard(droppedSessionEnded, func(*entry) bool { return true })
	left := leftovers{session: s, will: s.will, sender: s.identity, orphans: s.orphans}
	s.outbox, s.subs, s.inbound, s.will, s.orphans = outbox{}, nil, nil, nil, nil
	return left, ticket
}
