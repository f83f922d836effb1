package engine

import (
	"slices"

	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// holdAcksUntil makes the next acknowledgement wait until ticket is durable. session.mu must be held.
func (c *Connection) holdAcksUntil(ticket journal.Ticket) {
	c.mustWrite = true
	if ticket <= c.acks.LastTicket() || c.engine.Store.Durable(ticket) {
		return
	}
	c.acks.HoldUntil(ticket)
	c.engine.Store.Notify(ticket, func(err error) {
		// A failed write is tried again, so the message may still be delivered. The client is therefore told neither
		// yes nor no: it is disconnected, and will send the message again.
		if err != nil {
			c.conn.Stop(sessionstore.ErrCannotStore)
			return
		}
		c.conn.Guard(c.flush)
	})
}

// acknowledge sends ack once ticket is durable.
func (c *Connection) acknowledge(ack wire.Ack, reason string, ticket journal.Ticket) {
	s := c.session
	s.mu.Lock()
	c.holdAcksUntil(ticket)
	c.acks.AddAck(c.dialect, ack, reason)
	held, last := c.acks.Size(), c.acks.LastTicket()
	s.mu.Unlock()
	if held > c.mostHeldAckBytes() {
		c.awaitDisk(last)
	}
}

// awaitDisk reads nothing more from the client until ticket is durable.
func (c *Connection) awaitDisk(ticket journal.Ticket) {
	c.conn.WillWait()
	c.Idle()
	_ = c.engine.Store.Wait(ticket) // holdAcksUntil deals with a failure
}

// mostHeldAckBytes is how many bytes of acknowledgements may wait for the disk before the broker stops reading.
//
// A client that sends more than its Receive Maximum is only slowed down like this, and not disconnected: MQTT 3 has no
// such limit, and MQTT.js ignores it. A QoS 2 message counts only until its PUBREC, because its PUBREL may come behind
// thousands of packets that have yet to be read.
func (c *Connection) mostHeldAckBytes() int {
	const ackBytes, mostAcks = 4, 4096
	if c.dialect.Version == wire.V5 {
		return ackBytes * int(c.engine.Limits.ReceiveMaximum)
	}
	return ackBytes * mostAcks
}

// Ack takes a step of a QoS 1 or 2 handshake, in either direction.
func (c *Connection) Ack(ack wire.Ack) *wire.Error {
	if ack.Type == wire.TypePubrel {
		c.releaseInbound(ack.ID)
		return nil
	}
	pubrel, ticket, err := c.applySubscriberAck(ack)
	if pubrel.Type != 0 {
		c.acknowledge(pubrel, "", ticket)
	}
	return err
}

// releaseInbound completes a QoS 2 message from the client. Its identifier must be off the disk before the client may
// use it again. Otherwise a crash would make the next message under that identifier look like a duplicate.
func (c *Connection) releaseInbound(id uint16) {
	s, pubcomp := c.session, wire.Ack{Type: wire.TypePubcomp, ID: id}
	_, known := s.inbound[id]
	delete(s.inbound, id)
	var ticket journal.Ticket
	if s.durable {
		ticket = c.engine.Store.RemoveInbound(s.number, id)
	}
	if !known {
		pubcomp.Code = wire.IDNotFound
	}
	c.acknowledge(pubcomp, "", ticket)
}

// applySubscriberAck applies a PUBACK, PUBREC or PUBCOMP. It returns the PUBREL that must follow, if any.
func (c *Connection) applySubscriberAck(ack wire.Ack) (wire.Ack, journal.Ticket, *wire.Error) {
	s, o := c.session, &c.session.outbox
	s.mu.Lock()
	defer s.mu.Unlock()
	e := o.find(ack.ID)
	received := ack.Type == wire.TypePubrec && !ack.Code.Failed()
	switch {
	case e != nil && e.inWindow && !e.expects(ack.Type):
		return wire.Ack{}, 0, wire.Errorf(wire.ProtocolError,
			"packet type %d does not answer message %d, which was sent at QoS %d", ack.Type, ack.ID, e.qos)
	case received && (e == nil || e.qos != 2):
		return wire.Ack{Type: wire.TypePubrel, ID: ack.ID, Code: wire.IDNotFound}, 0, nil
	case received:
		// The client forgets the identifier once it has the PUBREL. From then on no crash may bring the PUBLISH back.
		e.state = released
		if e.stored {
			e.ticket = s.updateOnDisk(e)
		}
		return wire.Ack{Type: wire.TypePubrel, ID: ack.ID}, e.ticket, nil
	case e == nil && ack.Type == wire.TypePubcomp && ack.ID == c.releasingID:
		o.abandonedIDs = slices.DeleteFunc(slices.Clone(o.abandonedIDs), func(id uint16) bool { return id == ack.ID })
		s.unsaved, c.releasingID, c.mustWrite = true, 0, true
	case e == nil:
	case ack.Type == wire.TypePuback && e.qos == 1,
		ack.Type == wire.TypePubrec && e.qos == 2 && e.state == sent,
		ack.Type == wire.TypePubcomp && e.state == released:
		s.finish(e)
		o.trim()
		c.mustWrite = c.mustWrite || o.waiting.count > 0 || o.resent < o.inflight.count || s.mayHaveBacklog()
	}
	return wire.Ack{}, 0, nil
}
