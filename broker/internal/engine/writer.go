package engine

import (
	"runtime"
	"slices"

	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/stats"
)

// batchEntries bounds the entries that one write deals with, and so how long a policy change waits at the gate.
const batchEntries = 1024

var cores = runtime.GOMAXPROCS(0)

// Wakeups are the connections that a goroutine has queued messages for, and has promised to write to. A connection has
// no writer goroutine: whoever queued messages writes them once it has no more input. That makes large writes under
// load, and costs no switch between goroutines when idle.
type Wakeups []*Connection

// add adds the connection of s, unless it has none or somebody else has promised to write to it. s.mu must be held.
func (w *Wakeups) add(s *session) {
	c := s.connection
	if c != nil && !c.flushPromised {
		c.flushPromised = true
		*w = append(*w, c)
	}
}

// Flush writes to each connection, and empties w.
func (w *Wakeups) Flush() {
	const fewest, most = 16, 256 // for one goroutine; a wider fan-out is spread over the cores
	due := *w
	if len(due) >= 2*fewest {
		perGoroutine := min(max((len(due)+cores-1)/cores, fewest), most)
		*w = nil
		for part := range slices.Chunk(due[perGoroutine:], perGoroutine) {
			go part.Flush()
		}
		due = due[:perGoroutine]
	}
	for _, c := range due {
		c.conn.Guard(c.flush)
	}
	clear(due)
	*w = (*w)[:0]
}

// retryStalled writes the messages that were waiting for a hold to end or for the disk to recover.
func (e *Engine) retryStalled() {
	if e.Gate.Held() {
		return
	}
	wasStalled := e.stalled.Swap(false)
	if !wasStalled {
		return
	}
	var due Wakeups
	for _, s := range e.registry.all() {
		s.locked(func() { due.add(s) })
	}
	due.Flush()
}

// flush writes what the client can take now. It leaves a long backlog to a new goroutine, so as not to hold up the
// caller's own connection.
func (c *Connection) flush() {
	const mostWrites = 4
	s := c.session
	for range mostWrites {
		var more, hasOrphans bool
		written := c.exit.Write(&s.recipient, &s.mu, func(b *gate.Batch) { more, hasOrphans = c.fill(b) })
		if hasOrphans {
			c.engine.reassignOrphans(s)
		}
		if !more || !written {
			return
		}
	}
	go c.conn.Guard(c.flush)
}

// fill offers b all that is due. It and the functions below run inside the gate, with session.mu held.
func (c *Connection) fill(b *gate.Batch) (more, hasOrphans bool) {
	s := c.session
	c.flushPromised = false
	if s.connection != c || !c.started || b.CutOff() {
		return false, false
	}
	// This comes before the acknowledgements are taken. The other way round, a message could overtake a SUBACK whose
	// write to disk ends in between.
	open := c.openForMessages(b)
	b.AddReadyAcks(&c.acks, c.engine.Store.Journal)
	if !open {
		s.askForMore()
		return false, false
	}
	for n := 0; !more; n++ {
		progressed := c.sendNext(b)
		if !progressed {
			break
		}
		more = n >= batchEntries || b.Full()
	}
	if s.unsaved {
		s.save()
	}
	s.askForMore()
	c.flushPromised = more
	return more, len(s.orphans) > 0
}

func (c *Connection) openForMessages(b *gate.Batch) bool {
	if c.session.outbox.length() == 0 || c.muted || c.conn.Blocked() || !c.engine.Store.Durable(c.mutedUntil) {
		return false
	}
	open := b.OpenForMessages()
	if !open {
		c.engine.stalled.Store(true)
	}
	return open
}

// sendNext deals with the next entry. It reports false if there is none, or if that one has to wait.
func (c *Connection) sendNext(b *gate.Batch) bool {
	s, o := c.session, &c.session.outbox
	if o.resent < o.inflight.count {
		return c.resend(b, o.inflight.at(o.resent))
	}
	if o.waiting.count == 0 {
		return false
	}
	e := o.waiting.at(0)
	if e.qos > 0 && (c.unacked >= c.window || !o.idFree(e.seq)) {
		return false
	}
	if e.qos == 2 {
		// A QoS 2 message goes out only under an identifier that a restart would give it again.
		ready := c.durableOrFlushLater(e.ticket) && c.clientHasReleased(b, packetID(e.seq))
		if !ready {
			return false
		}
	}
	added := false
	if e.message.Expired(b.Now()) {
		s.dropEntry(stats.Expired, e)
	} else {
		added = c.offerToGate(b, e)
	}
	if added && e.qos > 0 {
		e.state, e.inWindow = sent, true
		o.inflight.push(e)
		o.resent++
		o.unfinished++
		c.unacked++
	} else {
		s.forget(e)
	}
	o.popWaiting()
	return true
}

// clientHasReleased reports false for an abandoned identifier, and then sends a PUBREL so that the client lets go of
// it. Only a queue that is longer than there are identifiers can hold a message under such an identifier.
func (c *Connection) clientHasReleased(b *gate.Batch, id uint16) bool {
	abandoned := slices.Contains(c.session.outbox.abandonedIDs, id)
	if abandoned && c.releasingID != id {
		c.releasingID = id
		b.AddPubrel(id)
	}
	return !abandoned
}

// resend deals with an entry that an earlier connection has left unfinished. It reports false if that has to wait.
func (c *Connection) resend(b *gate.Batch, e *entry) bool {
	s, o := c.session, &c.session.outbox
	switch e.state {
	case released:
		durable := c.durableOrFlushLater(e.ticket)
		if !durable {
			return false
		}
		b.AddPubrel(packetID(e.seq))
	case sent:
		if c.unacked >= c.window {
			return false
		}
		erased := e.firstSub == nil
		added := !erased && c.offerToGate(b, e)
		if !added {
			o.resent++
			s.abandon(e)
			o.trim()
			return true
		}
	default:
		o.resent++
		return true
	}
	o.resent++
	e.inWindow = true
	c.unacked++
	return true
}

// offerToGate reports whether the gate has put e's message into b.
func (c *Connection) offerToGate(b *gate.Batch, e *entry) bool {
	s := c.session
	if e.firstSub == nil {
		return c.checkOutcome(b.AddNotice(e.message), e)
	}
	s.candidates = e.appendSubscriptions(s.candidates[:0])
	// A delivery that has begun is completed even after UNSUBSCRIBE.
	if e.state == queued {
		s.candidates = slices.DeleteFunc(s.candidates, (*gate.Subscription).Removed)
	}
	if len(s.candidates) == 0 {
		passedOn := s.orphan(e)
		if !passedOn {
			s.dropEntry(stats.Unsubscribed, e)
		}
		return false
	}
	header := gate.Header{PacketID: packetID(e.seq), QoS: e.qos, Retain: e.retained, Dup: e.state == sent}
	outcome, qos := b.AddMessage(e.message, s.candidates, header)
	if outcome == gate.Added && qos < e.qos {
		e.qos = qos
		if e.stored && qos > 0 {
			s.updateOnDisk(e)
		}
	}
	return c.checkOutcome(outcome, e)
}

// checkOutcome deals with an entry that the gate has not taken, and reports whether it has taken it.
func (c *Connection) checkOutcome(outcome gate.Outcome, e *entry) bool {
	switch outcome {
	case gate.Denied:
		c.session.orphan(e)
	case gate.TooLarge:
		c.session.dropEntry(stats.TooLarge, e)
	case gate.Added:
	}
	return outcome == gate.Added
}

// durableOrFlushLater reports whether ticket is durable. If it is not, it arranges a flush for when it will be.
func (c *Connection) durableOrFlushLater(ticket journal.Ticket) bool {
	store := c.engine.Store
	// Read in this order, a disk that recovers in between is seen either as failing or as done.
	failing := store.Err() != nil
	switch {
	case store.Durable(ticket):
		return true
	case failing:
		c.engine.stalled.Store(true)
	case ticket != c.flushAfter:
		c.flushAfter = ticket
		store.Notify(ticket, func(error) { c.conn.Guard(c.flush) })
	}
	return false
}
