package engine

import (
	"sync"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/broker/internal/stats"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// session is an MQTT session. It belongs to a principal: the same client id under another principal is another session.
// Its methods need mu to be held, unless they take it themselves.
type session struct {
	engine  *Engine
	id      string
	number  uint64 // its key on disk
	durable bool   // it is on disk

	// inbound holds the QoS 2 identifiers that await PUBREL. It needs no lock, since only the reading goroutine of the
	// one connected client uses it.
	inbound map[uint16]journal.Ticket

	mu          sync.Mutex // guards the fields below, and some of its subscriptions and its connection
	recipient   gate.Recipient
	connection  *Connection // nil while offline
	since       time.Time   // when it last connected or disconnected
	expiry      uint32
	ended       bool
	unsaved     bool // its record on disk is out of date
	will        *sessionstore.Will
	timer       *time.Timer // for the will and the expiry, while offline
	subs        map[gate.SubscriptionKey]*subscription
	filterBytes int                  // of subs
	candidates  []*gate.Subscription // scratch space for the subscriptions that one message is decided for
	outbox      outbox
	backlog     *sessionBacklog     // nil until the outbox has first overflowed to the disk
	groups      map[*Group]struct{} // that it is a member of
	orphans     []entry             // shared messages that must be offered to another member of their group
	abandoned   []entry             // to be taken off the disk by the next save
	drops       [len(stats.DropCauses)]uint64

	// These are used in a cluster.
	stamp      uint64   // of the takeover that last connected it
	handedOver bool     // another node has been given its messages
	superseded bool     // the client has a session on another node, so this one must end
	arrival    *arrival // not nil while its messages are being fetched from another node
}

// livesElsewhere reports whether another node has the session's messages, so that none is lost when it ends here.
func (s *session) livesElsewhere() bool { return s.superseded && (s.handedOver || s.arrival != nil) }

func (s *session) locked(work func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	work()
}

func (s *session) principal() string { return s.recipient.Identity().Principal }

func (s *session) keepInbound(id uint16, ticket journal.Ticket) {
	if s.inbound == nil {
		s.inbound = map[uint16]journal.Ticket{}
	}
	s.inbound[id] = ticket
}

// dropEntry is countDrop for an entry.
func (s *session) dropEntry(cause stats.DropCause, e *entry) {
	var purpose policies.Purpose
	if e.firstSub != nil {
		purpose = s.recipient.PurposeOf(e.firstSub, &gate.View{Snapshot: s.engine.Gate.Snapshot()})
	}
	s.countDrop(cause, e.message, purpose)
}

// countDrop counts, logs and records a message that the session was allowed and will not get.
func (s *session) countDrop(cause stats.DropCause, m *message.Message, purpose policies.Purpose) {
	s.recipient.RecordDrop(m, purpose, cause)
	s.logDrop(cause, m.Topic())
}

func (s *session) logDrop(cause stats.DropCause, topic string) {
	s.engine.Stats.Dropped[cause].Add(1)
	s.drops[cause]++
	if !stats.WorthLogging(s.drops[cause]) {
		return
	}
	log := s.engine.Log.Info
	if cause == stats.QueueFull || cause == stats.TooLarge {
		log = s.engine.Log.Warn
	}
	log("message dropped",
		"client", s.id, "topic", topic, "cause", stats.DropCauses[cause], "dropped_so_far", s.drops[cause])
}

// save writes the session's record, if it has one.
func (s *session) save() journal.Ticket {
	s.unsaved = false
	if !s.durable || s.ended {
		return 0
	}
	record := sessionstore.Session{
		ID: s.id, Identity: *s.recipient.Identity(), Expiry: s.expiry,
		AbandonedIDs: s.outbox.abandonedIDs, Will: s.will, Stamp: s.stamp,
	}
	if s.connection == nil {
		record.Disconnected, record.Sent = s.since, s.outbox.lastSent()
	}
	ticket := s.engine.Store.PutSession(s.number, record)
	for i := range s.abandoned {
		ticket = s.removeFromDisk(&s.abandoned[i])
	}
	s.abandoned = nil
	return ticket
}

// followUp is what must still be done, without locks, after a session has changed state.
type followUp struct {
	session   *session
	will      *sessionstore.Will // to publish
	willOwner policies.Identity
	orphans   []entry // to reassign
}

func (e *Engine) carryOut(f followUp, due *Wakeups) {
	e.reassign(f.session, f.orphans, due)
	if f.will != nil {
		e.publishWill(f.session, f.willOwner, f.will, due)
	}
}

// review publishes the will of an offline session if it is due, and ends the session if it has expired. It sets a
// timer for whichever is still to come.
func (e *Engine) review(s *session) { e.reviewAfter(s, func() {}) }

// reviewAfter makes change and then reviews the session, both under the same locks.
func (e *Engine) reviewAfter(s *session, change func()) {
	var due Wakeups
	// On disk, the will leaves the session and enters the outboxes in one transaction.
	e.Store.Together(func() { e.carryOut(e.changeAndReview(s, change), &due) })
	due.Flush()
}

func (e *Engine) changeAndReview(s *session, change func()) followUp {
	e.registry.mu.Lock()
	defer e.registry.mu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	if s.connection != nil || s.ended || e.running.Err() != nil {
		return followUp{}
	}
	v := e.Gate.View()
	offline := v.Now.Sub(s.since)
	nextReview := time.Duration(s.expiry) * time.Second
	s.stopTimer()
	if s.will != nil && e.Gate.Stale() {
		// The rights of the will's owner may be out of date, so wait for the lease.
		s.reviewIn(gate.LeaseMargin)
		return followUp{}
	}
	if offline >= nextReview || s.superseded || s.principal() != "" && !s.recipient.Rights(&v).MayConnect() {
		f, _ := s.end()
		return f
	}
	s.giveBackUnsent()
	f := followUp{session: s, willOwner: *s.recipient.Identity()}
	if s.will != nil {
		delay := time.Duration(s.will.Delay) * time.Second
		if offline >= delay {
			f.will, s.will, s.unsaved = s.will, nil, true
		} else {
			nextReview = min(nextReview, delay)
		}
	}
	if s.will != nil || s.expiry != wire.NeverExpires {
		s.reviewIn(nextReview - offline)
	}
	if s.unsaved {
		s.save()
	}
	f.orphans, s.orphans = s.orphans, nil
	return f
}

func (s *session) reviewIn(delay time.Duration) {
	s.timer = time.AfterFunc(delay, s.engine.guarded(func() { s.engine.review(s) }))
}

func (s *session) stopTimer() {
	if s.timer != nil {
		s.timer.Stop()
		s.timer = nil
	}
}

// end removes an offline session and all that it holds. The registry's lock must be held too.
func (s *session) end() (followUp, journal.Ticket) {
	e := s.engine
	e.unregister(s)
	s.ended = true
	s.stopTimer()
	var ticket journal.Ticket
	if s.durable {
		ticket = e.Store.RemoveSession(s.number)
		for id := range s.inbound {
			e.Store.RemoveInbound(s.number, id)
		}
	}
	for _, sub := range s.subs {
		s.unsubscribe(sub)
	}
	for i := range s.outbox.inflight.count {
		unacked := s.outbox.inflight.at(i)
		if unacked.state != finished {
			s.orphan(unacked)
			s.finish(unacked)
		}
	}
	// Messages that another node has taken over are not lost, so they are not counted as dropped.
	for s.livesElsewhere() && s.outbox.waiting.count > 0 {
		s.forget(s.outbox.waiting.at(0))
		s.outbox.popWaiting()
	}
	s.discard(stats.SessionEnded, func(*entry) bool { return true })
	s.wakeBacklog()
	f := followUp{session: s, will: s.will, willOwner: *s.recipient.Identity(), orphans: s.orphans}
	s.outbox, s.subs, s.inbound, s.will, s.orphans = outbox{}, nil, nil, nil, nil
	return f, ticket
}
