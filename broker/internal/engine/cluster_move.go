package engine

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// A session moves while publishers go on. For a moment both nodes have its
// subscriptions and queue its messages; barriers make sure that each message
// is in one of the two queues, and its stamp shows when it is in both. The old
// node keeps everything until the new one has it on disk. No session moves
// while a node is out of reach and may yet come back with messages for it.

// sessionContents is what a session holds beside its subscriptions.
type sessionContents struct {
	LastSeq uint64       `json:"last_seq"`
	Spent   []uint16     `json:"spent,omitempty"`
	Inbound []uint16     `json:"inbound,omitempty"`
	Entries []movedEntry `json:"entries,omitempty"`
}

type movedEntry struct {
	Seq     uint64 `json:"seq"`
	Sent    bool   `json:"sent,omitempty"`
	Entry   []byte `json:"entry"`   // see encodeEntry
	Message []byte `json:"message"` // see encodeMessage
}

// fetch moves the session that from has offered to this node.
func (c *cluster) fetch(cl *client, from *peer, offer *sessionOffer) error {
	key := keyFor(cl.id, cl.identity)
	if _, err := c.vacate(key, cl.stamp); err != nil {
		return err
	}
	c.supersede(key, cl.stamp)
	// Nothing that the old node has delivered already may still be on its way here.
	if err := c.barrier(); err != nil {
		return err
	}
	s, err := c.prepare(cl, offer)
	if err != nil {
		return err
	}
	if err = c.fill(s, cl.stamp, from); err != nil {
		c.supersede(key, cl.stamp)
	}
	return err
}

// fill gives a prepared session what the old node holds for it.
func (c *cluster) fill(s *session, stamp uint64, from *peer) error {
	// From here on, every node sends the session's messages here too.
	if err := c.barrier(); err != nil {
		return err
	}
	a, err := from.ask(call{Method: methodHandOver, Session: s.key(), Stamp: stamp})
	if err != nil {
		return err
	}
	// Each message that the old node has handed over, and that is also coming here, must have come.
	if err := c.barrier(); err != nil {
		return err
	}
	var ticket journal.Ticket
	if c.store.Together(func() { ticket, err = s.adopt(a.Contents, stamp) }); err != nil {
		return err
	}
	return c.store.Wait(ticket)
}

// prepare makes the session, with its subscriptions. Its stamp is 0 for now,
// so that after a crash the old node's would win.
func (c *cluster) prepare(cl *client, offer *sessionOffer) (*session, error) {
	c.registry.mu.Lock()
	defer c.registry.mu.Unlock()
	if refused := c.checkRoom(true); refused != nil {
		return nil, refused
	}
	s := &session{
		engine: c.Engine, id: cl.id, serial: c.registry.lastSerial + 1, durable: true,
		identity: cl.identity, rights: cl.rights, since: time.Now(), expiry: wire.NeverExpires,
	}
	c.register(s)
	s.locked(func() {
		s.save()
		for _, record := range offer.Subscriptions {
			c.store.putSubscription(s.subscribe(subscriptionKey{record.Group, record.Filter}, record.Purpose, record.Options))
		}
	})
	return s, nil
}

// handOver answers with the session's contents, once all that was sent here for it has arrived.
func (c *cluster) handOver(key sessionKey, stamp uint64) (*sessionContents, error) {
	if err := c.barrier(); err != nil {
		return nil, err
	}
	c.interests.routing.pass()
	s, err := c.vacate(key, stamp)
	if s == nil {
		return nil, errors.Join(errors.New("the session is gone"), err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ended || s.client != nil {
		return nil, errOutbid
	}
	s.handedOver = true
	o := &s.outbox
	contents := &sessionContents{LastSeq: o.lastSeq, Spent: o.spent, Inbound: slices.Collect(maps.Keys(s.inbound))}
	for _, entries := range []*deque{&o.inflight, &o.waiting} {
		for i := range entries.count {
			if e := entries.at(i); e.state != finished && e.qos > 0 {
				contents.Entries = append(contents.Entries, movedEntry{e.seq, e.state == sent, encodeEntry(0, e), encodeMessage(nil, e.message)})
			}
		}
	}
	return contents, nil
}

// adopt puts the old node's messages, under their own packet identifiers, ahead of those queued here since.
func (s *session) adopt(contents *sessionContents, stamp uint64) (journal.Ticket, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ended || contents == nil {
		return 0, errors.New("the session has ended")
	}
	store, since := s.engine.store, s.outbox.waiting
	for i := range since.count {
		s.forget(since.at(i))
	}
	s.outbox = outbox{lastSeq: contents.LastSeq, spent: contents.Spent, charged: s.outbox.charged}
	known, moved := consents{}, map[uint64]bool{}
	for _, m := range contents.Entries {
		encoded := decoder{data: m.Message}
		message := encoded.message(known)
		_, e, err := s.decodeEntry(m.Seq, m.Entry)
		if err != nil || encoded.err != nil {
			return 0, errDamaged
		}
		if e.message = message; m.Sent {
			e.state = sent
		}
		moved[message.stamp] = moved[message.stamp] || !e.shared()
		e.ticket = store.addEntry(s, &e)
		s.outbox.place(&e)
		s.charge(message.size())
	}
	for i := range since.count {
		if e := since.at(i); e.shared() || !moved[e.message.stamp] {
			s.enqueue(e)
		}
	}
	for _, id := range contents.Inbound {
		s.keepInbound(id, store.addInbound(s, id))
	}
	s.stamp = stamp
	return s.save(), nil
}
