package engine

import (
	"cmp"
	"slices"

	"github.com/telos-mqtt/telos/broker/internal/command"
	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/retained"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// These bound the filters of one session together, and those of all sessions, since each may be 64 KiB long.
const (
	mostFilterBytes      = 16 << 20
	mostTotalFilterBytes = 1 << 30
)

func keyBytes(key gate.SubscriptionKey) int { return len(key.Group) + len(key.Filter) }

// subscription is one filter of one session.
type subscription struct {
	gate.Subscription // session.mu guards it, except for its key, which never changes
	session           *session
	group             *Group // nil unless it is shared
	indexed           bool   // it is on ordinary topics, and not on one of the topics for the broker's notices
	position          int    // in the index
}

func (sub *subscription) record() sessionstore.Subscription {
	return sessionstore.Subscription{Group: sub.Group, Filter: sub.Filter, Purpose: sub.Claimed(), Options: sub.Options}
}

func keyOf(record sessionstore.Subscription) gate.SubscriptionKey {
	return gate.SubscriptionKey{Group: record.Group, Filter: record.Filter}
}

// subscribe adds or changes a subscription, in memory only.
func (s *session) subscribe(record sessionstore.Subscription) *subscription {
	e, key := s.engine, keyOf(record)
	sub := s.subs[key]
	if sub == nil {
		sub = &subscription{session: s, indexed: e.Parser.ChannelOf(key.Filter) == command.Topics}
		sub.SubscriptionKey = key
		if s.subs == nil {
			s.subs = map[gate.SubscriptionKey]*subscription{}
		}
		s.subs[key] = sub
		if sub.indexed {
			e.index.add(sub)
		}
		s.filterBytes += keyBytes(key)
		e.filterBytes.Add(int64(keyBytes(key)))
		e.Stats.Subscriptions.Add(1)
	} else if sub.indexed {
		// The old interest goes after the new one has come, so that other nodes never see neither.
		defer e.cluster.CountInterest(interestIn(key, sub.Claimed(), s.key()), -1)
	}
	sub.Options = record.Options
	sub.Claim(record.Purpose)
	if sub.indexed {
		e.cluster.CountInterest(interestIn(key, record.Purpose, s.key()), 1)
		// It is in the index before the snapshot is read. A policy change therefore either finds it or is seen here.
		s.recipient.ReviewPause(&sub.Subscription, "")
	}
	if sub.group != nil {
		if s.groups == nil {
			s.groups = map[*Group]struct{}{}
		}
		s.groups[sub.group] = struct{}{}
		e.membersChanged(sub.group)
	}
	return sub
}

// unsubscribe removes sub, from the disk too.
func (s *session) unsubscribe(sub *subscription) journal.Ticket {
	e := s.engine
	s.recipient.Remove(&sub.Subscription)
	if sub.indexed {
		e.index.remove(sub)
		e.cluster.CountInterest(interestIn(sub.SubscriptionKey, sub.Claimed(), s.key()), -1)
	}
	if sub.group != nil {
		delete(s.groups, sub.group)
		e.membersChanged(sub.group)
	}
	delete(s.subs, sub.SubscriptionKey)
	e.filterBytes.Add(-int64(keyBytes(sub.SubscriptionKey)))
	s.filterBytes -= keyBytes(sub.SubscriptionKey)
	e.Stats.Subscriptions.Add(-1)
	if !s.durable {
		return 0
	}
	return e.Store.RemoveSubscription(s.number, sub.Group, sub.Filter)
}

// BeginSubscribe holds back the client's messages until EndSubscribe, so that none overtakes the SUBACK. It first has
// the other nodes start sending what wanted matches. The caller calls done after EndSubscribe.
func (c *Connection) BeginSubscribe(wanted []sessionstore.Subscription) (done func()) {
	interests := make([]Interest, len(wanted))
	for i, record := range wanted {
		interests[i] = interestIn(keyOf(record), record.Purpose, c.SessionKey())
	}
	done = c.engine.cluster.Expect(interests)
	c.session.locked(func() { c.muted = true })
	return done
}

// EndSubscribe sends the SUBACK once ticket is durable, and lets messages follow it.
func (c *Connection) EndSubscribe(id uint16, codes []wire.Code, reason string, ticket journal.Ticket) {
	c.session.locked(func() {
		c.holdAcksUntil(ticket)
		c.acks.AddSuback(c.dialect, wire.TypeSubscribe, id, codes, reason)
		c.muted, c.mutedUntil = false, c.acks.LastTicket()
	})
}

// AddSubscription makes a subscription that has been checked, and queues its retained messages. To publishers that is
// one step: no message is missed in between, and no newer one goes first. purpose is the claimed or presubscribed one.
func (c *Connection) AddSubscription(
	record sessionstore.Subscription, purpose policies.Purpose,
) (ticket journal.Ticket, refused *wire.Error) {
	c.engine.retained.Read(func(r retained.Reader) {
		c.session.locked(func() { ticket, refused = c.subscribe(record, purpose, r) })
	})
	return ticket, refused
}

func (c *Connection) subscribe(
	record sessionstore.Subscription, purpose policies.Purpose, r retained.Reader,
) (ticket journal.Ticket, refused *wire.Error) {
	const retainedAlways, retainedIfNew = 0, 1 // values of the Retain Handling option
	e, s, key := c.engine, c.session, keyOf(record)
	isNew := s.subs[key] == nil
	changed := isNew || s.subs[key].record() != record
	var replay []*message.Message
	wantsRetained := record.RetainHandling == retainedAlways || record.RetainHandling == retainedIfNew && isNew
	d := Dispatch{View: e.Gate.View(), Due: &c.due, retained: true}
	if wantsRetained && key.Group == "" && e.Parser.ChannelOf(key.Filter) == command.Topics {
		replay = r.Matching(key.Filter, d.Now)
	}
	if isNew {
		refused = s.checkRoomForFilter(key)
	}
	refused = cmp.Or(refused, s.checkRoomForRetained(replay))
	if refused == nil && s.durable && changed && e.StoreFailing() {
		refused = sessionstore.ErrCannotStore
	}
	if refused != nil {
		return 0, refused
	}
	sub := s.subscribe(record)
	if s.durable && (changed || !e.StoreFailing()) {
		ticket = e.Store.PutSubscription(s.number, record)
	}
	if !sub.indexed {
		return ticket, nil
	}
	s.recipient.RecordEvent(gate.Event{
		Kind: policies.DecidedSubscription, Topic: string(key.Filter), Purpose: purpose,
		Verdict: policies.Verdict{Allowed: true, Reason: policies.ReasonAllowed},
	})
	for _, m := range replay {
		d.Message = m
		s.queueIfAllowed(&d, []*subscription{sub}, Anyone)
	}
	return ticket, nil
}

func (s *session) checkRoomForFilter(key gate.SubscriptionKey) *wire.Error {
	e := s.engine
	switch {
	case len(s.subs) >= e.Limits.Subscriptions:
		return wire.Errorf(wire.QuotaExceeded,
			"the session has its limit of %d subscriptions (--max-subscriptions)", e.Limits.Subscriptions)
	case s.filterBytes+keyBytes(key) > mostFilterBytes:
		return wire.Errorf(wire.QuotaExceeded,
			"the session's filters have reached their limit of %d bytes in all", mostFilterBytes)
	case e.Stats.Subscriptions.Load() >= int64(e.Limits.TotalSubscriptions):
		return wire.Errorf(wire.QuotaExceeded,
			"the broker has its limit of %d subscriptions (--max-total-subscriptions)", e.Limits.TotalSubscriptions)
	case e.filterBytes.Load()+int64(keyBytes(key)) > mostTotalFilterBytes:
		return wire.Errorf(wire.QuotaExceeded,
			"the filters of all sessions have reached their limit of %d bytes", mostTotalFilterBytes)
	}
	return nil
}

// RemoveSubscriptions removes the subscriptions under keys, and sends the UNSUBACK. codes has one for each key; a key
// whose code is a failure already is skipped.
func (c *Connection) RemoveSubscriptions(id uint16, keys []gate.SubscriptionKey, codes []wire.Code, reason string) {
	s := c.session
	// A crash must leave each stored entry with either its subscription or that subscription's purpose.
	c.engine.Store.Together(func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		var ticket journal.Ticket
		removed := map[*gate.Subscription]bool{}
		for i, key := range keys {
			sub := s.subs[key]
			switch {
			case codes[i].Failed():
			case sub == nil:
				codes[i] = wire.NoSubscriptionExisted
			default:
				ticket = s.unsubscribe(sub)
				removed[&sub.Subscription] = true
			}
		}
		if s.durable && len(removed) > 0 {
			s.storePurposes(removed)
		}
		c.holdAcksUntil(ticket)
		c.acks.AddSuback(c.dialect, wire.TypeUnsubscribe, id, codes, reason)
	})
}

// storePurposes rewrites each delivery that has begun for a subscription in removed. The entry's record then holds
// the purpose that the delivery is to be completed for.
func (s *session) storePurposes(removed map[*gate.Subscription]bool) {
	isRemoved := func(sub *gate.Subscription) bool { return removed[sub] }
	for i := range s.outbox.inflight.count {
		e := s.outbox.inflight.at(i)
		s.candidates = e.appendSubscriptions(s.candidates[:0])
		if e.stored && e.state == sent && slices.ContainsFunc(s.candidates, isRemoved) {
			s.updateOnDisk(e)
		}
	}
}
