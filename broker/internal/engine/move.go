package engine

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/codec"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// These are the steps by which a session leaves one node and arrives on another. Package cluster puts them in order.
// Each takes the stamp of the takeover that it belongs to, and leaves alone a session that has a higher one.

// ErrNewerConnection says that a later takeover has the session. Nodes compare its text, so that must not change.
var ErrNewerConnection = errors.New("the client has connected to another node since")

// SessionOffer is a session without its messages. Its JSON form crosses NATS.
type SessionOffer struct {
	Stamp         uint64                      `json:"stamp"`
	Subscriptions []sessionstore.Subscription `json:"subscriptions"`
}

// SessionContents is what a session holds beside its subscriptions. Its JSON form crosses NATS.
type SessionContents struct {
	LastSeq      uint64       `json:"last_seq"`
	AbandonedIDs []uint16     `json:"spent,omitempty"`
	Inbound      []uint16     `json:"inbound,omitempty"`
	Entries      []movedEntry `json:"entries,omitempty"`
}

type movedEntry struct {
	Seq     uint64 `json:"seq"`
	Sent    bool   `json:"sent,omitempty"`
	Entry   []byte `json:"entry"`   // see sessionstore.Entry.Encode
	Message []byte `json:"message"` // see message.Message.Encode
}

// SessionStamp returns the stamp of the session under key, if this node has one.
func (e *Engine) SessionStamp(key SessionKey) (stamp uint64, found bool) {
	s := e.registry.find(key)
	if s != nil {
		s.locked(func() { stamp = s.stamp })
	}
	return stamp, s != nil
}

// takeOffline ends the connection of the session under key. It returns nil if there is no such session.
func (e *Engine) takeOffline(key SessionKey, stamp uint64) (*session, error) {
	s := e.registry.find(key)
	if s == nil {
		return nil, nil
	}
	var (
		holder *Connection
		newer  bool
	)
	s.locked(func() { holder, newer = s.connection, s.stamp > stamp })
	if newer {
		return nil, ErrNewerConnection
	}
	if holder != nil {
		holder.takeOver()
	}
	return s, nil
}

// OfferSession ends the connection of the session under key, and describes the session. It returns nil if this node
// has none to offer.
func (e *Engine) OfferSession(key SessionKey, stamp uint64) (*SessionOffer, error) {
	s, err := e.takeOffline(key, stamp)
	if s == nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ended || s.superseded {
		return nil, nil
	}
	offer := &SessionOffer{Stamp: s.stamp}
	for _, sub := range s.subs {
		offer.Subscriptions = append(offer.Subscriptions, sub.record())
	}
	return offer, nil
}

// HandOver returns the contents of the session under key. The session keeps them until Supersede.
func (e *Engine) HandOver(key SessionKey, stamp uint64) (*SessionContents, error) {
	s, err := e.takeOffline(key, stamp)
	if s == nil {
		return nil, errors.Join(errors.New("the session is gone"), err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ended || s.connection != nil {
		return nil, ErrNewerConnection
	}
	s.handedOver = true
	o := &s.outbox
	contents := &SessionContents{
		LastSeq: o.lastSeq, AbandonedIDs: o.abandonedIDs, Inbound: slices.Collect(maps.Keys(s.inbound)),
	}
	for _, entries := range []*deque{&o.inflight, &o.waiting} {
		for i := range entries.count {
			moved := entries.at(i)
			if moved.state != finished && moved.qos > 0 {
				contents.Entries = append(contents.Entries, movedEntry{
					Seq: moved.seq, Sent: moved.state == sent,
					Entry: moved.record(&recordRoom{}).Encode(0), Message: moved.message.Encode(nil),
				})
			}
		}
	}
	return contents, nil
}

// Supersede has the session under key end, because the client has another. It does not wait for that.
func (e *Engine) Supersede(key SessionKey, stamp uint64) {
	s := e.registry.find(key)
	if s == nil {
		return
	}
	e.reviewAfter(s, func() {
		if s.stamp > stamp {
			return
		}
		s.superseded = true
		if s.connection != nil {
			s.connection.conn.Stop(errTakenOver)
		}
		if s.handedOver {
			s.will = nil // the session lives on elsewhere, so its will must not be published
		}
	})
}

// SupersedeAndWait is Supersede that first waits for the session's connection to end.
func (e *Engine) SupersedeAndWait(key SessionKey, stamp uint64) error {
	_, err := e.takeOffline(key, stamp)
	if err == nil {
		e.Supersede(key, stamp)
	}
	return err
}

// ArrivingSession is a session that has its subscriptions on this node, and waits for its contents.
type ArrivingSession struct{ session *session }

// PrepareSession makes the session that another node has offered. Its stamp is 0 until Adopt, so that after a crash
// the other node's session would win.
func (c *Connection) PrepareSession(offer *SessionOffer) (ArrivingSession, error) {
	e := c.engine
	e.registry.mu.Lock()
	defer e.registry.mu.Unlock()
	refused := e.checkRoom(true)
	if refused != nil {
		return ArrivingSession{}, refused
	}
	s := c.newSession(true)
	s.since, s.expiry = time.Now(), wire.NeverExpires
	e.register(s)
	s.locked(func() {
		s.save()
		for _, record := range offer.Subscriptions {
			s.subscribe(record)
			e.Store.PutSubscription(s.number, record)
		}
	})
	return ArrivingSession{s}, nil
}

// Adopt puts the other node's messages ahead of those that have been queued here meanwhile, under the packet
// identifiers that they had there. It returns once they are on disk.
func (a ArrivingSession) Adopt(contents *SessionContents, stamp uint64) (err error) {
	s, store := a.session, a.session.engine.Store
	var ticket journal.Ticket
	store.Together(func() {
		s.locked(func() { ticket, err = s.adopt(contents, stamp) })
	})
	if err != nil {
		return err
	}
	return store.Wait(ticket)
}

func (s *session) adopt(contents *SessionContents, stamp uint64) (journal.Ticket, error) {
	if s.ended || contents == nil {
		return 0, errors.New("the session has ended")
	}
	queuedHere := s.outbox.waiting
	for i := range queuedHere.count {
		s.forget(queuedHere.at(i))
	}
	s.outbox = outbox{
		lastSeq: contents.LastSeq, abandonedIDs: contents.AbandonedIDs, bytesInTotal: s.outbox.bytesInTotal,
	}
	consents, movedStamps := message.ConsentCache{}, map[uint64]bool{}
	for _, moved := range contents.Entries {
		d := codec.Decoder{Data: moved.Message}
		m := message.Decode(&d, consents)
		_, record, err := sessionstore.DecodeEntry(moved.Entry)
		if err != nil || d.Err != nil {
			return 0, codec.ErrDamaged
		}
		e := s.entryFrom(moved.Seq, m, record)
		if moved.Sent {
			e.state = sent
		}
		if !e.shared() {
			movedStamps[m.Stamp()] = true
		}
		e.ticket = s.addToDisk(&e)
		s.place(&e)
	}
	// A message that both nodes have queued is kept once.
	for i := range queuedHere.count {
		e := queuedHere.at(i)
		if e.shared() || !movedStamps[e.message.Stamp()] {
			s.enqueue(e)
		}
	}
	for _, id := range contents.Inbound {
		s.keepInbound(id, s.engine.Store.AddInbound(s.number, id))
	}
	s.stamp = stamp
	return s.save(), nil
}
