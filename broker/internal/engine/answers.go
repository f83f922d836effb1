package engine

import (
	"slices"

	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// answers are the packets, other than messages, that a client is owed, in
// order. One that vouches for something on disk holds up itself and all behind
// it, while the client's next packets are read and share the same fsync.
type answers struct {
	packets     []byte
	completions int // how many of them free a place under the broker's Receive Maximum
	holds       []hold
}

// hold keeps back packets[offset:] until ticket is durable.
type hold struct {
	offset, completions int
	ticket              journal.Ticket
}

func (a *answers) lastTicket() journal.Ticket {
	if len(a.holds) == 0 {
		return 0
	}
	return a.holds[len(a.holds)-1].ticket
}

// holdFor makes the next answer wait for ticket. session.mu must be held.
func (c *client) holdFor(ticket journal.Ticket) {
	c.mustWrite = true
	if ticket <= c.lastTicket() || c.engine.store.Durable(ticket) {
		return
	}
	c.holds = append(c.holds, hold{len(c.packets), c.completions, ticket})
	c.engine.store.Notify(ticket, func(err error) {
		// What failed is tried again and may yet be delivered, so the client
		// is told neither yes nor no, and will send it again.
		if err != nil {
			c.conn.Stop(errCannotStore)
			return
		}
		c.conn.Guard(c.flush)
	})
}

// takeAnswers appends the answers that may go out. session.mu must be held.
func (c *client) takeAnswers(out []byte) []byte {
	const keep = 4 << 10
	for len(c.holds) > 0 && c.engine.store.Durable(c.holds[0].ticket) {
		c.holds = c.holds[1:]
	}
	ready := hold{offset: len(c.packets), completions: c.completions}
	if len(c.holds) > 0 {
		ready = c.holds[0]
	}
	if ready.offset == 0 {
		return out
	}
	out = append(out, c.packets[:ready.offset]...)
	if c.packets = c.packets[:copy(c.packets, c.packets[ready.offset:])]; len(c.packets) == 0 && cap(c.packets) > keep {
		c.packets = nil
	}
	c.completions -= ready.completions
	c.receiving.Add(int32(-ready.completions))
	for i := range c.holds {
		c.holds[i].offset -= ready.offset
		c.holds[i].completions -= ready.completions
	}
	return out
}

// acknowledge answers with ack once ticket is durable.
func (c *client) acknowledge(ack wire.Ack, reason string, ticket journal.Ticket, completes bool) {
	// MQTT 3 has no Receive Maximum, so a client that runs ahead of the disk is made to wait.
	const mostHeld = 16 << 10
	s := c.session
	s.mu.Lock()
	c.holdFor(ticket)
	if c.packets = c.dialect.AppendAck(c.packets, ack, reason); completes {
		c.completions++
	}
	held, last := len(c.packets), c.lastTicket()
	s.mu.Unlock()
	if held > mostHeld {
		c.Idle()
		_ = c.engine.store.Wait(last) // holdFor has seen to failure
	}
}

// Ack takes a step of a QoS 1 or 2 handshake, in either direction.
func (c *client) Ack(ack wire.Ack) *wire.Error {
	if ack.Type == wire.TypePubrel {
		c.release(ack.ID)
		return nil
	}
	if release, ticket := c.settle(ack); release.Type != 0 {
		c.acknowledge(release, "", ticket, false)
	}
	return nil
}

// release completes an inbound QoS 2 message. Its identifier must be off the
// disk before the client may use it again, or a crash would make the next
// message under it look like a duplicate.
func (c *client) release(id uint16) {
	s, complete := c.session, wire.Ack{Type: wire.TypePubcomp, ID: id}
	state, known := s.inbound[id]
	delete(s.inbound, id)
	var ticket journal.Ticket
	if s.durable {
		ticket = c.engine.store.removeInbound(s, id)
	}
	if !known {
		complete.Code = wire.IDNotFound
	}
	c.acknowledge(complete, "", ticket, state.client == c.serial)
}

// settle applies a subscriber's acknowledgement, and returns the PUBREL that it calls for, if any.
func (c *client) settle(ack wire.Ack) (wire.Ack, journal.Ticket) {
	s := c.session
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.outbox.find(ack.ID)
	received := ack.Type == wire.TypePubrec && !ack.Code.Failed()
	switch {
	case received && (e == nil || e.qos != 2):
		return wire.Ack{Type: wire.TypePubrel, ID: ack.ID, Code: wire.IDNotFound}, 0
	case received:
		// Once the client has the PUBREL it forgets the identifier, so from then on no crash may bring the PUBLISH back.
		if e.state = released; e.stored {
			e.ticket = c.engine.store.updateEntry(s, e)
		}
		return wire.Ack{Type: wire.TypePubrel, ID: ack.ID}, e.ticket
	case e == nil && ack.Type == wire.TypePubcomp && ack.ID != 0 && ack.ID == c.reclaiming:
		s.outbox.spent = slices.DeleteFunc(slices.Clone(s.outbox.spent), func(id uint16) bool { return id == ack.ID })
		s.unsaved, c.reclaiming, c.mustWrite = true, 0, true
	case e == nil:
	case ack.Type == wire.TypePuback && e.qos == 1,
		ack.Type == wire.TypePubrec && e.qos == 2 && e.state == sent,
		ack.Type == wire.TypePubcomp && e.state == released:
		s.finish(e)
		s.outbox.trim()
		c.mustWrite = c.mustWrite || s.outbox.waiting.count > 0 || s.outbox.resent < s.outbox.inflight.count
	}
	return wire.Ack{}, 0
}
