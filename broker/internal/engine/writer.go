package engine

import (
	"slices"
	"sync"

	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// A batch is one write. It ends with the message that takes it past
// batchBytes, which bounds what is written and cannot be called back;
// batchEntries bounds how long a change waits at the gate.
const (
	batchBytes   = 32 << 10
	batchEntries = 1024
)

// wakeups are the clients that somebody has undertaken to flush. There is no
// writer goroutine: whoever queued messages writes them once its own input has
// run dry, which batches under load and adds no hand-over when idle.
type wakeups []*client

func (w *wakeups) add(c *client) {
	if c != nil {
		*w = append(*w, c)
	}
}

func (w *wakeups) flush() {
	const share = 256 // of a wide fan-out, for each core
	due := *w
	if len(due) > share {
		*w = nil
		for part := range slices.Chunk(due[share:], share) {
			go part.flush()
		}
		due = due[:share]
	}
	for _, c := range due {
		c.conn.Guard(c.flush)
	}
	clear(due)
	*w = (*w)[:0]
}

// schedule returns the session's client if the caller must flush it. s.mu must be held.
func (s *session) schedule() *client {
	c := s.client
	if c == nil || c.scheduled {
		return nil
	}
	c.scheduled = true
	return c
}

// batch is the scratch space of one write.
type batch struct {
	view
	out       []byte
	added     []byte
	subs      []*subscription
	delivered uint64
	decided   *tally
	orphaned  bool // the session has shared messages to pass on
}

var batches = sync.Pool{New: func() any { return &batch{} }}

// flush writes what the client can take now. A long backlog is left to a
// goroutine of its own, so that it does not hold up the caller's connection.
func (c *client) flush() {
	const mostInline = 4
	b := batches.Get().(*batch)
	more := true
	for round := 0; more && round < mostInline; round++ {
		if more = c.write(b); b.orphaned {
			c.engine.rehomeOrphans(c.session)
		}
	}
	if b.view = (view{}); cap(b.out) <= 4*batchBytes {
		batches.Put(b)
	}
	if more {
		go c.conn.Guard(c.flush)
	}
}

var errUnrecorded = wire.Errorf(wire.ServerUnavailable, "the decision log has no room, and nothing is delivered without a record")

// write is the one exit: every PUBLISH is decided, recorded and written here, inside the gate.
func (c *client) write(b *batch) (more bool) {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	gate := &c.engine.gate
	door := &gate.stripes[c.serial%uint64(len(gate.stripes))]
	// The session comes first, so that nobody waits inside the gate for one that is busy.
	c.session.mu.Lock()
	door.RLock()
	defer door.RUnlock()

	b.out, b.delivered, b.orphaned = b.out[:0], 0, false
	more = c.fillAndUnlock(b)
	// A batch cannot be put back, so one that must not be written goes the way of any broken connection.
	var refused *wire.Error
	if !c.engine.record(b.decided) {
		refused = errUnrecorded
	} else if b.delivered > 0 && c.engine.lapsed() {
		refused = errStale // the process was frozen with the batch in hand
	}
	if b.decided = nil; refused != nil {
		c.conn.Stop(refused)
		c.cutOff = true
		return false
	}
	c.conn.Send(b.out)
	if b.delivered > 0 {
		c.engine.Stats.Delivered.Add(b.delivered)
	}
	return more
}

// fillAndUnlock takes what may be written now, and lets go of session.mu.
func (c *client) fillAndUnlock(b *batch) (more bool) {
	s := c.session
	defer func() {
		b.decided = s.takeTally()
		s.mu.Unlock()
	}()
	if c.scheduled = false; s.client != c || !c.started || c.cutOff {
		return false
	}
	// Judged before the answers are taken, so that no message overtakes a SUBACK.
	mayDeliver := c.mayDeliver()
	if b.out = c.takeAnswers(b.out); !mayDeliver {
		return false
	}
	b.view = c.engine.view()
	for n := 0; !more && c.step(b); n++ {
		more = n >= batchEntries || len(b.out) >= batchBytes
	}
	if s.unsaved {
		s.save()
	}
	c.scheduled, b.orphaned = more, len(s.orphans) > 0
	return more
}

func (c *client) mayDeliver() bool {
	if c.session.outbox.length() == 0 || c.muted || c.conn.Blocked() || !c.engine.store.Durable(c.quietUntil) {
		return false
	}
	if c.engine.held() {
		c.engine.stalled.Store(true)
		return false
	}
	return true
}

// step deals with the next entry, and reports whether there was one that could be dealt with.
func (c *client) step(b *batch) bool {
	s, o := c.session, &c.session.outbox
	if o.resent < o.inflight.count {
		return c.resend(b, o.inflight.at(o.resent))
	}
	if o.waiting.count == 0 {
		return false
	}
	e := o.waiting.at(0)
	// A QoS 2 message goes out only under an identifier that a restart would give it again.
	if e.qos > 0 && (c.unacked >= c.window || !o.idFree(e.seq)) || e.qos == 2 && (!c.awaits(e.ticket) || c.reclaims(b, packetID(e.seq))) {
		return false
	}
	if e.message.expired(b.now) {
		s.dropped(droppedExpired, e.message.topic)
		s.forget(e)
	} else if c.deliver(b, e) && e.qos > 0 {
		e.state, e.counted = sent, true
		o.inflight.push(e)
		o.resent, o.open, c.unacked = o.resent+1, o.open+1, c.unacked+1
	} else {
		s.forget(e)
	}
	o.waiting.pop()
	return true
}

// reclaims reports whether id is spent, and then asks the client to let go of it.
// Only a queue longer than there are identifiers can hold a message under such a one.
func (c *client) reclaims(b *batch, id uint16) bool {
	spent := slices.Contains(c.session.outbox.spent, id)
	if spent && c.reclaiming != id {
		c.reclaiming, b.out = id, c.dialect.AppendAck(b.out, wire.Ack{Type: wire.TypePubrel, ID: id}, "")
	}
	return spent
}

// resend deals with an entry that an earlier connection left unfinished.
func (c *client) resend(b *batch, e *entry) bool {
	s, o := c.session, &c.session.outbox
	if e.state == sent && c.unacked >= c.window || e.state == released && !c.awaits(e.ticket) {
		return false
	}
	o.resent++
	switch {
	case e.state == finished:
		return true
	case e.state == released:
		b.out = c.dialect.AppendAck(b.out, wire.Ack{Type: wire.TypePubrel, ID: packetID(e.seq)}, "")
	case e.via == nil || !c.deliver(b, e): // in flight and without a subscription, it has been erased
		s.abandon(e)
		o.trim()
		return true
	}
	e.counted = true
	c.unacked++
	return true
}

// awaits reports whether ticket is durable, and arranges a flush for when it will be.
func (c *client) awaits(ticket journal.Ticket) bool {
	store := c.engine.store
	// Read in this order, a disk that recovers in between is seen as failing or as done.
	switch failing := store.Err() != nil; {
	case store.Durable(ticket):
		return true
	case failing:
		c.engine.stalled.Store(true)
	case ticket != c.awaited:
		c.awaited = ticket
		store.Notify(ticket, func(error) { c.conn.Guard(c.flush) })
	}
	return false
}
