package engine

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/topictree"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// With RefuseOverflow, the message that finds a queue full is kept all the same, and its subscription is marked on
// every node. Until the queue has room again, a message that the subscription would be allowed is refused before it is
// routed, so that a retry reaches nobody twice.

// OverflowSlack is how far a queue may pass its limit with the messages that were on their way when it filled.
const OverflowSlack = 64 << 20

// fullQueues are the subscriptions whose queues have no room.
type fullQueues struct {
	count atomic.Int64 // of the marks in tree

	mu    sync.RWMutex // guards the fields below; no lock of this package is taken under it
	local map[*subscription]fullMark
	tree  topictree.Tree[map[policies.Purpose]int] // by filter: how many marks each purpose has, on any node
}

type fullMark struct {
	purpose policies.Purpose
	size    int // of the message that did not fit
}

// CountFull changes how many full queues are known for the filter and purpose of an Interest that has Full set.
func (e *Engine) CountFull(i Interest, change int) {
	e.full.mu.Lock()
	defer e.full.mu.Unlock()
	e.full.add(i, change)
}

// FullQueues returns how many subscriptions, on any node, make this one refuse messages.
func (e *Engine) FullQueues() int64 { return e.full.count.Load() }

func (f *fullQueues) add(i Interest, change int) {
	f.count.Add(int64(change))
	at := f.tree.Get(string(i.Full))
	if at == nil {
		at = &map[policies.Purpose]int{}
		f.tree.Set(string(i.Full), at)
	}
	(*at)[i.Purpose] += change
	if (*at)[i.Purpose] == 0 {
		delete(*at, i.Purpose)
	}
	if len(*at) == 0 {
		f.tree.Set(string(i.Full), nil)
	}
}

// markFull marks those of subs that were allowed the message which did not fit.
func (s *session) markFull(d *Dispatch, subs []*subscription, allowed []*gate.Subscription) {
	for _, sub := range subs {
		if sub.QoS > 0 && slices.Contains(allowed, &sub.Subscription) {
			s.engine.setFull(sub, &fullMark{s.recipient.PurposeOf(&sub.Subscription, &d.View), d.Message.Size()})
		}
	}
}

// setFull marks sub, or removes its mark if mark is nil.
func (e *Engine) setFull(sub *subscription, mark *fullMark) {
	f := &e.full
	f.mu.Lock()
	defer f.mu.Unlock()
	old, marked := f.local[sub]
	if marked == (mark != nil) {
		return
	}
	change := 1
	if marked {
		delete(f.local, sub)
		mark, change = &old, -1
	} else {
		f.local[sub] = *mark
		e.Log.Debug("refusing messages for a full queue", "client", sub.session.id, "filter", sub.Filter)
	}
	i := Interest{Full: sub.Filter, Purpose: mark.purpose}
	f.add(i, change)
	e.cluster.CountInterest(i, change)
}

// reviewFull removes the marks of the subscriptions that have room again, or that no longer get messages.
func (e *Engine) reviewFull() {
	if e.full.count.Load() == 0 {
		return
	}
	e.full.mu.RLock()
	marks := maps.Clone(e.full.local)
	e.full.mu.RUnlock()
	// The margin keeps a queue from being marked anew for every message that its client takes.
	v, margin := e.Gate.View(), min(e.Limits.QueueBytes, e.Limits.BacklogBytes)/16
	for sub, mark := range marks {
		hasRoom := func(s *session) bool { return s.placeFor(mark.size+margin, 1, sub.group, 0) != nowhere }
		var full bool
		sub.session.locked(func() {
			purpose, receives := sub.session.recipient.Receives(&sub.Subscription, &v)
			full = receives && purpose == mark.purpose && sub.QoS > 0 && !hasRoom(sub.session)
		})
		if !full || sub.group != nil && sub.group.anyMember(hasRoom) {
			e.setFull(sub, nil)
		}
	}
}

// checkOverflow refuses a message for which a subscriber, or the link to its node, has no room.
func (e *Engine) checkOverflow(d *Dispatch) *wire.Error {
	const mostReviewedAtOnce = 64
	full := e.meetsFullQueue(d)
	if full && e.full.count.Load() <= mostReviewedAtOnce {
		e.reviewFull() // so that a retry succeeds as soon as there is room
		full = e.meetsFullQueue(d)
	}
	if full || e.cluster.LinkFull(d.Message.Topic()) {
		return wire.Errorf(wire.QuotaExceeded,
			"a subscriber's queue is full, so nobody got this message; send it again later (--queue-overflow)")
	}
	return nil
}

func (e *Engine) meetsFullQueue(d *Dispatch) (meets bool) {
	if e.full.count.Load() == 0 {
		return false
	}
	e.full.mu.RLock()
	defer e.full.mu.RUnlock()
	v, m := d.View, d.Message
	e.full.tree.Match(m.Topic(), func(purposes *map[policies.Purpose]int) {
		for purpose := range *purposes {
			meets = meets || v.MayAllow(m, purpose)
		}
	})
	return meets
}
