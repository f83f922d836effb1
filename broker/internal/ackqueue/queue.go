package ackqueue

import (
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// Queue holds encoded acknowledgements. The zero Queue is empty. It does no locking.
type Queue struct {
	packets []byte
	holds   []hold
}

// hold keeps back packets[offset:] until ticket is durable.
type hold struct {
	offset int
	ticket journal.Ticket
}

// AddAck adds a PUBACK, PUBREC, PUBREL or PUBCOMP.
func (q *Queue) AddAck(dialect wire.Dialect, ack wire.Ack, reason string) {
	q.packets = dialect.AppendAck(q.packets, ack, reason)
}

// AddSuback adds the SUBACK or UNSUBACK that answers a packet of the type request.
func (q *Queue) AddSuback(dialect wire.Dialect, request wire.Type, id uint16, codes []wire.Code, reason string) {
	q.packets = dialect.AppendSuback(q.packets, request, id, codes, reason)
}

// HoldUntil makes whatever is added next wait until ticket is durable.
func (q *Queue) HoldUntil(ticket journal.Ticket) {
	q.holds = append(q.holds, hold{len(q.packets), ticket})
}

// LastTicket returns the ticket that the end of the queue waits for, or 0.
func (q *Queue) LastTicket() journal.Ticket {
	if len(q.holds) == 0 {
		return 0
	}
	return q.holds[len(q.holds)-1].ticket
}

// Size returns how many bytes are queued.
func (q *Queue) Size() int { return len(q.packets) }

// TakeReady moves the acknowledgements that no longer wait for disk to the end of out.
func (q *Queue) TakeReady(out []byte, disk *journal.Journal) []byte {
	const largestIdleBuffer = 4 << 10
	for len(q.holds) > 0 && disk.Durable(q.holds[0].ticket) {
		q.holds = q.holds[1:]
	}
	ready := len(q.packets)
	if len(q.holds) > 0 {
		ready = q.holds[0].offset
	}
	if ready == 0 {
		return out
	}
	out = append(out, q.packets[:ready]...)
	left := copy(q.packets, q.packets[ready:])
	q.packets = q.packets[:left]
	if left == 0 && cap(q.packets) > largestIdleBuffer {
		q.packets = nil
	}
	for i := range q.holds {
		q.holds[i].offset -= ready
	}
	return out
}
