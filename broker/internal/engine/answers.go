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
	packets []byte
	holds   []hold
}

// hold keeps back packets[offset:] until ticket is durable.
type hold struct {
	offset int
	ticket journal.Ticket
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
	c.holds = append(c.holds, hold{len(c.packets), ticket})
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
	ready := len(c.packets)
	if len(c.holds) > 0 {
		ready = c.holds[0].offset
	}
	if ready == 0 {
		return out
	}
	out = append(out, c.packets[:ready]...)
	if c.packets = c.packets[:copy(c.packets, c.packets[ready:])]; len(c.packets) == 0 && cap(c.packets) > keep {
		c.packets = nil
	}
	for i := range c.holds {
		c.holds[i].offset -= ready
	}
	return out
}

// acknowledge answers with ack once ticket is durable.
func (c *client) acknowledge(ack wire.Ack, reason string, ticket journal.Ticket) {
	s := c.session
	s.mu.Lock()
	c.holdFor(ticket)
	c.packets = c.dialect.AppendAck(c.packets, ack, reason)
	held, last := len(c.packets), c.lastTicket()
	s.mu.Unlock()
	if held > c.mostHeld() {
		c.Idle()
		_ = c.engine.store.Wait(last) // holdFor has seen to failure
	}
}

// mostHeld is how many bytes of answers may wait for the disk before the client is made to wait too. That is all
// that happens to one that runs ahead: MQTT 3 has no Receive Maximum, and MQTT.js pays it no heed. A QoS 2 message
// counts only until its PUBREC, since its PUBREL may come behind thousands that have yet to be read.
func (c *client) mostHeld() int {
	const ackBytes, mostAcks = 4, 4096
	if c.dialect.Version == wire.V5 {
		return ackBytes * int(c.engine.Limits.ReceiveMaximum)
	}
	return ackBytes * mostAcks
}

// Ack takes a step of a QoS 1 or 2 handshake, in either direction.
func (c *client) Ack(ack wire.Ack) *wire.Error {
	if ack.Type == wire.TypePubrel {
		c.release(ack.ID)
		return nil
	}
	release, ticket, err := c.settle(ack)
	if release.Type != 0 {
		c.acknowledge(release, "", ticket)
	}
	return err
}

// release completes an inbound QoS 2 message. Its identifier must be off the
// disk before the client may use it again, or a crash would make the next
// message under it look like a duplicate.
func (c *client) release(id uint16) {
	s, complete := c.session, wire.Ack{Type: wire.TypePubcomp, ID: id}
	_, known := s.inbound[id]
	delete(s.inbound, id)
	var ticket journal.Ticket
	if s.durable {
		ticket = c.engine.store.removeInbound(s, id)
	}
	if !known {
		complete.Code = wire.IDNotFound
	}
	c.acknowledge(complete, "", ticket)
}

// settle applies a subscriber's acknowledgement, and returns the PUBREL that it calls for, if any.
func (c *client) settle(ack wire.Ack) (wire.Ack, journal.Ticket, *wire.Error) {
	s := c.session
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.outbox.find(ack.ID)
	received := ack.Type == wire.TypePubrec && !ack.Code.Failed()
	switch {
	case e != nil && e.counted && !e.takes(ack.Type):
		return wire.Ack{}, 0, wire.Errorf(wire.ProtocolError,
			"packet type %d does not answer message %d, which was sent at QoS %d", ack.Type, ack.ID, e.qos)
	case received && (e == nil || e.qos != 2):
		return wire.Ack{Type: wire.TypePubrel, ID: ack.ID, Code: wire.IDNotFound}, 0, nil
	case received:
		// Once the client has the PUBREL it forgets the identifier, so from then on no crash may bring the PUBLISH back.
		if e.state = released; e.stored {
			e.ticket = c.engine.store.updateEntry(s, e)
		}
		return wire.Ack{Type: wire.TypePubrel, ID: ack.ID}, e.ticket, nil
	case e == nil && ack.Type == wire.TypePubcomp && ack.ID == c.reclaiming:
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
	return wire.Ack{}, 0, nil
}

// takes reports whether an entry in flight can be answered with t. A PUBREC may be repeated.
func (e *entry) takes(t wire.Type) bool {
	if e.qos == 1 {
		return t == wire.TypePuback
	}
	return t == wire.TypePubrec || t == wire.TypePubcomp && e.state == released
}
