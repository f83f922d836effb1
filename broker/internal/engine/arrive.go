package engine

import (
	"errors"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/backlog"
	"github.com/telos-mqtt/telos/broker/internal/codec"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// These are the steps of a move on the node that a session comes to; move.go has the others.

var errSessionEnded = errors.New("the session has ended")

// arrival is the state of a session whose messages are still on another node. All that is published for it meanwhile
// goes to its backlog, and the other node's messages are then put in front.
type arrival struct {
	erased []policies.Filter // the erasures since it began, which messages on their way here have missed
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
	s.arrival = &arrival{}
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
// identifiers that they had there. fetch is HandOverBacklog on that node. Adopt returns once all is on disk.
func (a ArrivingSession) Adopt(
	contents *SessionContents, stamp uint64, fetch func(backlog.Span) (*SessionContents, error),
) error {
	if contents == nil {
		return errSessionEnded
	}
	s := a.session
	queuedHere, err := s.stampsInBacklog()
	for rest := contents.Backlog; err == nil && !rest.Empty(); {
		var page *SessionContents
		page, err = fetch(rest)
		if err == nil {
			rest = page.Backlog
			err = s.storeMoved(page, queuedHere, s.adoptBacklog)
		}
	}
	if err != nil {
		return err
	}
	return s.storeMoved(contents, queuedHere, func(moved []arrivedEntry) (journal.Ticket, error) {
		return s.adoptOutbox(contents, moved, stamp), nil
	})
}

// stampsInBacklog takes s.mu.
func (s *session) stampsInBacklog() (stamps map[uint64]bool, err error) {
	var q *backlog.Queue
	s.locked(func() { q = s.openBacklog() })
	stamps = map[uint64]bool{}
	for span := q.Span(); !span.Empty() && err == nil; {
		err = q.Step(&span, nil, func(items []backlog.Item) {
			for _, it := range items {
				stamps[it.Message.Stamp()] = true
			}
		})
	}
	return stamps, err
}

type arrivedEntry struct {
	backlog.Item
	seq  uint64
	sent bool
}

// storeMoved decodes the entries of contents, has adopt queue them under s.mu, and waits until they are on disk. A
// message that both nodes have queued is kept once.
func (s *session) storeMoved(
	contents *SessionContents, queuedHere map[uint64]bool, adopt func([]arrivedEntry) (journal.Ticket, error),
) (err error) {
	var (
		entries []arrivedEntry
		ticket  journal.Ticket
	)
	consents, store := message.ConsentCache{}, s.engine.Store
	for _, moved := range contents.Entries {
		d := codec.Decoder{Data: moved.Message}
		m := message.Decode(&d, consents)
		_, record, err := sessionstore.DecodeEntry(moved.Entry)
		if err != nil || d.Err != nil {
			return codec.ErrDamaged
		}
		shared := len(record.Subscriptions) > 0 && record.Subscriptions[0].Group != ""
		if shared || moved.Sent || record.Released || !queuedHere[m.Stamp()] {
			item := backlog.Item{Message: m, Entry: record, Purpose: moved.Purpose}
			entries = append(entries, arrivedEntry{item, moved.Seq, moved.Sent})
		}
	}
	store.Together(func() {
		s.locked(func() {
			err = errSessionEnded
			if !s.ended {
				ticket, err = adopt(entries)
			}
		})
	})
	if err != nil {
		return err
	}
	return store.Wait(ticket)
}

func (s *session) adoptBacklog(entries []arrivedEntry) (journal.Ticket, error) {
	if s.engine.diskRoom.Load() < -diskReserve/2 && s.backlogQueue().Bytes() > s.engine.Limits.QueueBytes {
		return 0, errors.New("this node's disk has no room for the session's backlog")
	}
	items := make([]backlog.Item, 0, len(entries))
	for _, e := range entries {
		covers := func(f policies.Filter) bool { return f.Matches(e.Message.Topic()) }
		if !slices.ContainsFunc(s.arrival.erased, covers) {
			items = append(items, e.Item)
		}
	}
	return s.openBacklog().Prepend(items), nil
}

func (s *session) adoptOutbox(contents *SessionContents, entries []arrivedEntry, stamp uint64) journal.Ticket {
	s.outbox.lastSeq, s.outbox.abandonedIDs = contents.LastSeq, contents.AbandonedIDs
	for _, moved := range entries {
		e := s.entryFrom(moved.seq, moved.Message, moved.Entry)
		if moved.sent {
			e.state = sent
		}
		e.ticket = s.addToDisk(&e)
		s.place(&e)
	}
	for _, filter := range s.arrival.erased {
		s.erase(filter)
	}
	for _, id := range contents.Inbound {
		s.keepInbound(id, s.engine.Store.AddInbound(s.number, id))
	}
	s.stamp, s.arrival = stamp, nil
	return s.save()
}
