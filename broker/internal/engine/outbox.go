package engine

import (
	"slices"
	"sort"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/stats"
)

// outbox holds the messages for one session, in order. session.mu guards it.
type outbox struct {
	waiting    deque // never written
	inflight   deque // ordered by seq; a finished entry stays until those before it have finished
	resent     int   // how many of inflight this connection has been sent
	unfinished int   // how many of inflight are not finished
	lastSeq    uint64
	// abandonedIDs holds the identifiers of QoS 2 messages that were sent, and then forbidden or erased. The client may
	// still hold them, and would take a new message under one of them for a duplicate.
	abandonedIDs []uint16
	bytes        int  // without the retained messages
	waitingBytes int  // of waiting, with them
	retained     int  // how many entries are there because of a SUBSCRIBE
	bytesInTotal int  // the part of bytes that Stats.QueuedBytes includes
	expiring     bool // some entry may have an expiry
}

func (o *outbox) length() int { return o.waiting.count + o.unfinished }

func (o *outbox) nextSeq() uint64 {
	o.lastSeq++
	for slices.Contains(o.abandonedIDs, packetID(o.lastSeq)) {
		o.lastSeq++
	}
	return o.lastSeq
}

func (o *outbox) popWaiting() {
	o.waitingBytes -= o.waiting.at(0).message.Size()
	o.waiting.pop()
}

// lastSent returns the seq of the last entry in flight, or 0.
func (o *outbox) lastSent() uint64 {
	if o.inflight.count == 0 {
		return 0
	}
	return o.inflight.at(o.inflight.count - 1).seq
}

// idFree reports whether seq's identifier differs from all that are in flight.
func (o *outbox) idFree(seq uint64) bool {
	return o.inflight.count == 0 || seq-o.inflight.at(0).seq < packetIDs
}

// find returns the unfinished entry in flight under id, or nil.
func (o *outbox) find(id uint16) *entry {
	if o.inflight.count == 0 || id == 0 {
		return nil
	}
	first := o.inflight.at(0)
	seq := first.seq + (uint64(id)+packetIDs-uint64(packetID(first.seq)))%packetIDs
	if seq == first.seq {
		return first
	}
	i := sort.Search(o.inflight.count, func(i int) bool { return o.inflight.at(i).seq >= seq })
	if i == o.inflight.count || o.inflight.at(i).seq != seq || o.inflight.at(i).state == finished {
		return nil
	}
	return o.inflight.at(i)
}

// trim drops finished entries from the front of inflight, whose first entry must always be unfinished.
func (o *outbox) trim() {
	for o.inflight.count > 0 && o.inflight.at(0).state == finished {
		o.inflight.pop()
		o.resent = max(o.resent-1, 0)
	}
}

// enqueue adds a new entry to the outbox and, if it must outlive a crash, to the disk.
func (s *session) enqueue(e *entry) {
	if e.qos > 0 {
		e.seq = s.outbox.nextSeq()
		if s.durable {
			e.stored, e.ticket = true, s.addToDisk(e)
		}
	}
	s.place(e)
}

// place adds an entry that has its seq and its state already, in memory only.
func (s *session) place(e *entry) {
	o := &s.outbox
	if e.state == queued {
		o.waiting.push(e)
		o.waitingBytes += e.message.Size()
	} else {
		o.inflight.push(e)
		o.unfinished++
	}
	o.lastSeq = max(o.lastSeq, e.seq)
	o.expiring = o.expiring || e.message.HasExpiry()
	s.countEntry(e, 1)
}

// forget frees the room that e takes in the outbox and on disk. The caller removes it from its deque.
func (s *session) forget(e *entry) {
	if e.stored {
		s.removeFromDisk(e)
	}
	s.countEntry(e, -1)
}

// finish ends an entry in flight. The caller must trim the outbox.
func (s *session) finish(e *entry) {
	if e.inWindow && s.connection != nil {
		s.connection.unacked--
	}
	s.forget(e)
	*e = entry{seq: e.seq, state: finished}
	s.outbox.unfinished--
}

// abandon ends an entry in flight that the client has not acknowledged. The caller must trim the outbox and save the
// session.
func (s *session) abandon(e *entry) {
	const mostAbandonedIDs = 4096
	if e.qos == 2 && e.state == sent {
		o := &s.outbox
		excess := max(len(o.abandonedIDs)+1-mostAbandonedIDs, 0)
		o.abandonedIDs = append(o.abandonedIDs[excess:], packetID(e.seq))
		s.unsaved = true
		// The entry stays on disk, and so keeps its identifier in use, until the session's record has that identifier.
		if e.stored {
			s.abandoned = append(s.abandoned, *e)
			e.stored = false
		}
	}
	s.finish(e)
}

// discard drops the entries that have not been written yet and that matches picks.
func (s *session) discard(cause stats.DropCause, matches func(*entry) bool) (count int) {
	s.outbox.waiting.filter(func(e *entry) bool {
		if !matches(e) {
			return true
		}
		count++
		passedOn := cause != stats.Expired && cause != stats.Erased && s.orphan(e)
		if !passedOn {
			s.dropEntry(cause, e)
		}
		s.outbox.waitingBytes -= e.message.Size()
		s.forget(e)
		return false
	})
	return count
}

// dropExpired frees the room that expired messages take. They would not be sent anyway.
func (e *Engine) dropExpired() {
	now := time.Now()
	for _, s := range e.registry.all() {
		s.locked(func() {
			if !s.outbox.expiring {
				return
			}
			s.outbox.expiring = false
			s.discard(stats.Expired, func(waiting *entry) bool {
				s.outbox.expiring = s.outbox.expiring || waiting.message.HasExpiry()
				return waiting.message.Expired(now)
			})
		})
	}
	e.retained.DropExpired(now)
}
