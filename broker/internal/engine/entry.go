package engine

import (
	"slices"

	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/broker/internal/wire"
)

type entryState byte

const (
	queued   entryState = iota
	sent                // written at least once, and not yet acknowledged
	released            // at QoS 2: the PUBREC has come, so only the PUBREL remains to be sent
	finished
)

// entry is one message in one outbox.
type entry struct {
	message *message.Message
	// firstSub and moreSubs are the subscriptions that were allowed the message when it was queued. An entry without
	// any holds a notice from the broker, or stands in for an erased message.
	firstSub *gate.Subscription
	moreSubs *[]*gate.Subscription
	seq      uint64         // its sequence number in the outbox; 0 at QoS 0
	ticket   journal.Ticket // of its last write to disk; 0 if it has had none since the start
	qos      byte
	state    entryState
	retained bool // it is sent because of a SUBSCRIBE
	stored   bool
	inWindow bool // it counts against this connection's Receive Maximum
}

// packetIDs is how many packet identifiers there are.
const packetIDs = 65535

// packetID derives an entry's identifier from its sequence number. It is therefore the same after a restart, without
// a write to disk for each message sent.
func packetID(seq uint64) uint16 { return uint16((seq-1)%packetIDs) + 1 }

func (e *entry) shared() bool { return e.firstSub != nil && e.firstSub.Group != "" }

// setSubscriptions copies subs, of which there must be at least one.
func (e *entry) setSubscriptions(subs []*gate.Subscription) {
	e.firstSub = subs[0]
	if len(subs) > 1 {
		e.moreSubs = new(slices.Clone(subs[1:]))
	}
}

func (e *entry) appendSubscriptions(dst []*gate.Subscription) []*gate.Subscription {
	if e.firstSub != nil {
		dst = append(dst, e.firstSub)
	}
	if e.moreSubs != nil {
		dst = append(dst, *e.moreSubs...)
	}
	return dst
}

// expects reports whether a packet of type t can answer an entry in flight. A PUBREC may be repeated.
func (e *entry) expects(t wire.Type) bool {
	if e.qos == 1 {
		return t == wire.TypePuback
	}
	return t == wire.TypePubrec || t == wire.TypePubcomp && e.state == released
}

// recordRoom is space on the stack for the subscriptions of an entry's record, which are seldom more.
type recordRoom [4]sessionstore.EntrySubscription

func (e *entry) record(room *recordRoom) sessionstore.Entry {
	var subs [len(room)]*gate.Subscription
	named := room[:0]
	for _, sub := range e.appendSubscriptions(subs[:0]) {
		named = append(named, sessionstore.EntrySubscription{
			Group: sub.Group, Filter: sub.Filter, Removed: sub.Removed(), Purpose: sub.Claimed(),
		})
	}
	return sessionstore.Entry{QoS: e.qos, Retained: e.retained, Released: e.state == released, Subscriptions: named}
}

// entryFrom undoes entry.record. The session's subscriptions must be in place.
func (s *session) entryFrom(seq uint64, m *message.Message, record sessionstore.Entry) entry {
	e := entry{message: m, seq: seq, stored: true, qos: record.QoS, retained: record.Retained}
	if record.Released {
		e.state = released
	}
	var subs []*gate.Subscription
	for _, named := range record.Subscriptions {
		key := gate.SubscriptionKey{Group: named.Group, Filter: named.Filter}
		if named.Removed || s.subs[key] == nil {
			subs = append(subs, gate.RemovedSubscription(key, named.Purpose))
		} else {
			subs = append(subs, &s.subs[key].Subscription)
		}
	}
	if len(subs) > 0 {
		e.setSubscriptions(subs)
	}
	return e
}

func (s *session) addToDisk(e *entry) journal.Ticket {
	return s.engine.Store.AddEntry(s.number, e.seq, e.message, e.record(&recordRoom{}))
}

func (s *session) updateOnDisk(e *entry) journal.Ticket {
	return s.engine.Store.UpdateEntry(s.number, e.seq, e.message, e.record(&recordRoom{}))
}

// removeFromDisk needs no lock.
func (s *session) removeFromDisk(e *entry) journal.Ticket {
	return s.engine.Store.RemoveEntry(s.number, e.seq, e.message)
}
