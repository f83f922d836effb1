package engine

import (
	"math"
	"slices"

	"github.com/telos-mqtt/telos/broker/internal/command"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// subscriptionKey tells a session's subscriptions apart. The purpose is no part of it.
type subscriptionKey struct {
	group  string
	filter policies.Filter
}

// mostFilterBytes bounds one session's filters together, since each may be 64 KiB long.
const mostFilterBytes = 16 << 20

func (k subscriptionKey) size() int { return len(k.group) + len(k.filter) }

// subscription is one filter of one session. Subscribing again changes it in
// place, so that queued messages are judged by the purpose that is claimed now.
type subscription struct {
	subscriptionKey
	session  *session
	indexed  bool // it is on ordinary topics, not on one of the broker's own channels
	position int  // in the index

	// session.mu guards these.
	wire.Options
	claimed    policies.Purpose // "" if the subscription is plain
	purpose    policies.Purpose // read it through purposeOf
	resolvedAt uint64
	// verdict is what decidedUnder says of purpose. A Consent is immutable, so the same one says the same.
	decidedUnder *policies.Consent
	verdict      policies.Verdict
	detail       *knownDetail
	gone         bool
	pause
}

// unresolved is a revision that no snapshot has.
const unresolved = math.MaxUint64

func (sub *subscription) setPurpose(purpose policies.Purpose, revision uint64) {
	sub.purpose, sub.resolvedAt, sub.decidedUnder = purpose, revision, nil
}

// subscribe adds or changes a subscription, in memory. s.mu must be held.
func (s *session) subscribe(key subscriptionKey, claimed policies.Purpose, options wire.Options) *subscription {
	e, sub := s.engine, s.subs[key]
	if sub == nil {
		sub = &subscription{subscriptionKey: key, session: s, indexed: e.Parser.ChannelOf(key.filter) == command.Topics}
		if s.subs == nil {
			s.subs = map[subscriptionKey]*subscription{}
		}
		if s.subs[key] = sub; sub.indexed {
			e.index.add(sub)
		}
		s.filterBytes += key.size()
		e.Stats.Subscriptions.Add(1)
	} else if sub.indexed {
		defer e.cluster.want(interestIn(key, sub.claimed, s.key()), -1)
	}
	if sub.indexed {
		e.cluster.want(interestIn(key, claimed, s.key()), 1)
	}
	sub.Options, sub.claimed = options, claimed
	sub.setPurpose(claimed, unresolved)
	// It is in the index before the snapshot is read, so a change either finds it or is seen here.
	s.reviewPause(sub, "")
	return sub
}

// unsubscribe removes sub. s.mu must be held.
func (s *session) unsubscribe(sub *subscription) journal.Ticket {
	e := s.engine
	if sub.gone = true; sub.indexed {
		e.index.remove(sub)
		e.cluster.want(interestIn(sub.subscriptionKey, sub.claimed, s.key()), -1)
	}
	delete(s.subs, sub.subscriptionKey)
	s.filterBytes -= sub.size()
	if e.Stats.Subscriptions.Add(-1); sub.paused {
		e.Stats.Paused.Add(-1)
	}
	if !s.durable {
		return 0
	}
	return e.store.removeSubscription(sub)
}

// keepPurposes stores, with each delivery that has begun for a subscription in
// removed, the purpose that it is to be completed for. s.mu must be held.
func (s *session) keepPurposes(removed map[*subscription]bool) {
	var room [4]*subscription
	for i := range s.outbox.inflight.count {
		e := s.outbox.inflight.at(i)
		if e.stored && e.state == sent && slices.ContainsFunc(e.subscriptions(room[:0]), func(sub *subscription) bool { return removed[sub] }) {
			s.engine.store.updateEntry(s, e)
		}
	}
}

// removedSubscription stands in for a subscription that only stored entries still name.
func (s *session) removedSubscription(key subscriptionKey, claimed policies.Purpose) *subscription {
	return &subscription{subscriptionKey: key, session: s, claimed: claimed, purpose: claimed, resolvedAt: unresolved, gone: true}
}
