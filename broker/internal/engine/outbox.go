package engine

import (
	"slices"
	"sort"

	"github.com/telos-mqtt/telos/broker/internal/journal"
)

// packetIDs is how many packet identifiers there are. An entry's identifier
// follows from its sequence number, so it is the same after a restart without
// a write to disk for each message sent.
const packetIDs = 65535

// quantum is the step in which outboxes draw on the total, so that the shared
// counter is touched only under a backlog. Each has its first step for free.
const quantum = 16 << 10

type entryState byte

const (
	queued   entryState = iota
	sent                // written at least once, not yet acknowledged
	released            // QoS 2: PUBREC has come, and only PUBREL is owed
	finished
)

// entry is one message in one outbox.
type entry struct {
	message *message
	// via and also are the subscriptions that were allowed it when it was
	// queued. Without any, it is the broker's own word to this client.
	via      *subscription
	also     *[]*subscription
	seq      uint64         // 0 at QoS 0
	ticket   journal.Ticket // of its last write to disk; 0 if it has had none since the start
	qos      byte
	state    entryState
	retained bool // sent because of a SUBSCRIBE
	stored   bool
	counted  bool // against this connection's Receive Maximum
}

func packetID(seq uint64) uint16 { return uint16((seq-1)%packetIDs) + 1 }

func (e *entry) shared() bool { return e.via != nil && e.via.group != "" }

func (e *entry) subscriptions(dst []*subscription) []*subscription {
	if dst = append(dst, e.via); e.also != nil {
		dst = append(dst, *e.also...)
	}
	return dst
}

// outbox is what one session is owed, in order. session.mu guards it.
type outbox struct {
	waiting  deque // never written
	inflight deque // by seq; finished entries stay until those before them have finished
	resent   int   // how much of inflight this connection has been sent
	open     int   // unfinished entries in inflight
	lastSeq  uint64
	// spent holds the identifiers of QoS 2 messages that were sent and then
	// forbidden. The client may still hold them, and would take a new message
	// under one for a duplicate.
	spent          []uint16
	bytes, charged int
	expiring       bool // some entry may have an expiry
}

func (o *outbox) length() int { return o.waiting.count + o.open }

func (o *outbox) nextSeq() uint64 {
	for o.lastSeq++; slices.Contains(o.spent, packetID(o.lastSeq)); {
		o.lastSeq++
	}
	return o.lastSeq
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

// place adds an entry that has its seq and its state from the disk or from another node.
func (o *outbox) place(e *entry) {
	if e.state == queued {
		o.waiting.push(e)
	} else {
		o.inflight.push(e)
		o.open++
	}
	o.lastSeq, o.expiring = max(o.lastSeq, e.seq), o.expiring || e.message.expires != 0
}

// trim drops finished entries from the front, where none may stay.
func (o *outbox) trim() {
	for o.inflight.count > 0 && o.inflight.at(0).state == finished {
		o.inflight.pop()
		o.resent = max(o.resent-1, 0)
	}
}

// hasRoom says whether size more bytes fit. An empty outbox takes any one
// message. As the total fills, the long queues are refused before the short
// ones, so that stalled subscribers cannot starve those who keep up.
func (s *session) hasRoom(size int) bool {
	const short = 1 << 20
	limits, after := &s.engine.Limits, s.outbox.bytes+size
	if s.outbox.bytes == 0 || after <= min(quantum, limits.QueueBytes) {
		return true
	}
	total := limits.TotalQueueBytes
	if after > short {
		total -= total / 8
	}
	return after <= limits.QueueBytes && int(s.engine.Stats.QueuedBytes.Load())+size <= total
}

func (s *session) charge(size int) {
	o := &s.outbox
	o.bytes += size
	if owed := o.bytes / quantum * quantum; owed != o.charged {
		s.engine.Stats.QueuedBytes.Add(int64(owed - o.charged))
		o.charged = owed
	}
}

// enqueue adds e to the outbox and, if it must outlive a crash, to the disk.
func (s *session) enqueue(e *entry) {
	if e.qos > 0 {
		if e.seq = s.outbox.nextSeq(); s.durable {
			e.stored, e.ticket = true, s.engine.store.addEntry(s, e)
		}
	}
	s.outbox.place(e)
	s.charge(e.message.size())
}

// forget lets go of what e holds. The caller removes it from its deque.
func (s *session) forget(e *entry) {
	if e.stored {
		s.engine.store.removeEntry(s, e)
	}
	s.charge(-e.message.size())
}

// finish ends an entry in flight. The caller trims.
func (s *session) finish(e *entry) {
	if e.counted && s.client != nil {
		s.client.unacked--
	}
	s.forget(e)
	*e = entry{seq: e.seq, state: finished}
	s.outbox.open--
}

// abandon ends an entry in flight that the client has not acknowledged. The caller trims and saves.
func (s *session) abandon(e *entry) {
	const mostSpent = 4096
	if o := &s.outbox; e.qos == 2 && e.state == sent {
		o.spent = append(o.spent[max(len(o.spent)+1-mostSpent, 0):], packetID(e.seq))
		// On disk the entry holds the identifier until the session's record does.
		if s.unsaved = true; e.stored {
			s.abandoned, e.stored = append(s.abandoned, *e), false
		}
	}
	s.finish(e)
}

// discard drops the entries that doomed picks and that have not been written yet.
func (s *session) discard(cause dropCause, doomed func(*entry) bool) (count int) {
	s.outbox.waiting.filter(func(e *entry) bool {
		if !doomed(e) {
			return true
		}
		count++
		if cause == droppedExpired || cause == droppedErased || !s.orphan(e) {
			s.dropped(cause, e.message.topic)
		}
		s.forget(e)
		return false
	})
	return count
}

// sweepExpired frees the room that expired messages take. The gate would not send them anyway.
func (e *Engine) sweepExpired() {
	v := e.view()
	for _, s := range e.registry.all() {
		s.locked(func() {
			if !s.outbox.expiring {
				return
			}
			s.outbox.expiring = false
			s.discard(droppedExpired, func(queued *entry) bool {
				s.outbox.expiring = s.outbox.expiring || queued.message.expires != 0
				return queued.message.expired(v.now)
			})
		})
	}
	if e.retained.expiring.Load() > 0 {
		e.dropRetained(e.retained.tree.All, func(m *message) bool { return m.expired(v.now) })
	}
}
