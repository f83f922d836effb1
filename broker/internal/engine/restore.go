package engine

import (
	"time"

	"github.com/telos-mqtt/telos/broker/internal/backlog"
	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
)

// restorer rebuilds the engine from its file. Nothing else runs yet, so it takes no locks.
type restorer struct {
	engine       *Engine
	sessions     map[uint64]restoredSession
	highestStamp uint64
}

type restoredSession struct {
	*session
	lastSent uint64 // the last seq that the client may have seen, unless crashed is set
	crashed  bool   // the client was connected when the broker stopped
}

func (e *Engine) restore() (highestStamp uint64, err error) {
	r := restorer{engine: e, sessions: map[uint64]restoredSession{}}
	err = e.Store.Load(&r)
	if err == nil {
		for _, q := range e.Backlogs.Queues() {
			r.backlog(q)
		}
	}
	return r.highestStamp, err
}

// backlog gives a backlog to its owner, without reading it. If the owner has gone, the broker had stopped while it was
// clearing the backlog away, and that goes on.
func (r *restorer) backlog(q *backlog.Queue) {
	e, owner := r.engine, q.Owner()
	if owner.Group != "" {
		key := gate.SubscriptionKey{Group: owner.Group, Filter: owner.Filter}
		g := e.Group(key)
		if g == nil || g.backlog.Load() != nil {
			g = newGroup(key)
			e.leftovers = append(e.leftovers, func() { e.wakeGroup(g) })
		}
		g.backlog.Store(&groupBacklog{queue: q})
		return
	}
	s := r.sessions[owner.Session].session
	if s == nil {
		// Its number is not used again, or after another restart a new session would be given these messages.
		e.registry.lastNumber = max(e.registry.lastNumber, owner.Session)
		s = &session{engine: e, ended: true, superseded: true, handedOver: true}
		e.leftovers = append(e.leftovers, s.wakeBacklog)
	}
	s.backlog = &sessionBacklog{queue: q}
}

func (r *restorer) Session(number uint64, record sessionstore.Session) {
	e := r.engine
	rights := e.Gate.Snapshot().Rights(record.Identity, record.ID)
	s := &session{
		engine: e, id: record.ID, number: number, durable: true,
		recipient: e.Gate.NewRecipient(record.ID, record.Identity, rights),
		since:     record.Disconnected, expiry: record.Expiry, will: record.Will, stamp: record.Stamp,
		outbox: outbox{abandonedIDs: record.AbandonedIDs, lastSeq: record.Sent},
	}
	crashed := record.Disconnected.IsZero()
	if crashed {
		// The expiry counts from now, since the client could not have come back while the broker was down.
		s.since, s.unsaved = time.Now(), true
	}
	r.sessions[number] = restoredSession{s, record.Sent, crashed}
	r.highestStamp = max(r.highestStamp, s.stamp)
	e.register(s)
}

func (r *restorer) Subscription(number uint64, record sessionstore.Subscription) {
	r.sessions[number].subscribe(record)
}

func (r *restorer) Entry(number, seq uint64, m *message.Message, record sessionstore.Entry) {
	s := r.sessions[number]
	e, o := s.entryFrom(seq, m, record), &s.outbox
	// After a crash nobody knows how much the client has seen, so a whole window counts as sent.
	mayBeSeen := s.crashed && o.waiting.count == 0 && o.unfinished < mostUnacked && o.idFree(seq)
	if e.state == queued && (e.firstSub == nil || seq <= s.lastSent || mayBeSeen) {
		e.state = sent
	}
	s.place(&e)
}

func (r *restorer) Inbound(number uint64, id uint16) { r.sessions[number].keepInbound(id, 0) }

func (r *restorer) Retained(m *message.Message) {
	r.engine.retained.Restore(m)
	r.highestStamp = max(r.highestStamp, m.Stamp())
}
