package engine

import (
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/backlog"
	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/stats"
	"github.com/telos-mqtt/telos/policies"
)

// groupBacklog holds the messages of a shared group that a persistent member is allowed, and that no member could take.
//
// The members may differ in what they are allowed. So the reader gives out what a connected member is allowed, and
// passes over what only absent ones are. It starts from the front again whenever a member comes or goes.
type groupBacklog struct {
	queue *backlog.Queue
	pump  backlog.Pump

	mu        sync.Mutex    // guards the fields below; no other lock is taken under it
	unread    uint64        // the first chunk that the present members have not been offered
	rewinds   atomic.Uint64 // may be read without the lock
	elsewhere []Takers
}

// Takers are the connected members of a group on one node of a cluster.
type Takers struct {
	Node     string
	Purposes []policies.Purpose
}

// backlogQueue is nil if the group has never had a backlog.
func (g *Group) backlogQueue() *backlog.Queue {
	b := g.backlog.Load()
	if b == nil {
		return nil
	}
	return b.queue
}

// hasUnread reports whether a new message would overtake others if it went straight to a member.
func (g *Group) hasUnread() bool {
	if g.backlogQueue().Bytes() == 0 {
		return false
	}
	b := g.backlog.Load()
	b.mu.Lock()
	unread := b.unread
	b.mu.Unlock()
	return b.queue.HasFrom(unread)
}

func (e *Engine) openGroupBacklog(g *Group) *groupBacklog {
	if g.backlog.Load() == nil {
		owner := backlog.Owner{Group: g.Key.Group, Filter: g.Key.Filter}
		g.backlog.CompareAndSwap(nil, &groupBacklog{queue: e.Backlogs.New(owner)})
	}
	return g.backlog.Load()
}

func (e *Engine) addToGroupBacklog(g *Group, m *message.Message) journal.Ticket {
	b := e.openGroupBacklog(g)
	ticket := b.queue.Append(backlog.Item{Message: m})
	if b.pump.Grown() {
		e.runPump(g, b)
	}
	return ticket
}

// giveBackUnsent puts what an offline member has not been sent at the front of its groups' backlogs. It must run inside
// Store.Together.
func (s *session) giveBackUnsent() {
	if len(s.groups) == 0 || s.handedOver {
		return
	}
	unsent := map[*Group][]backlog.Item{}
	s.outbox.waiting.filter(func(e *entry) bool {
		if !e.shared() || e.qos == 0 || e.firstSub.Removed() {
			return true
		}
		g := s.subs[e.firstSub.SubscriptionKey].group
		unsent[g] = append(unsent[g], backlog.Item{Message: e.message})
		s.outbox.waitingBytes -= e.message.Size()
		s.forget(e)
		return false
	})
	for g, items := range unsent {
		s.engine.openGroupBacklog(g).queue.Prepend(items)
		s.engine.membersChanged(g)
	}
}

// membersChanged has the whole backlog offered anew. For a member who comes, it must be called under that session's
// lock, or the member could be given a message ahead of those that the reader has just passed over.
func (e *Engine) membersChanged(g *Group) {
	if g.backlogQueue().Bytes() == 0 {
		return
	}
	b := g.backlog.Load()
	b.mu.Lock()
	b.unread = 0
	b.rewinds.Add(1)
	b.mu.Unlock()
	e.wakeGroup(g)
}

func (e *Engine) wakeGroup(g *Group) {
	b := g.backlog.Load()
	if b.pump.Unblock() {
		e.runPump(g, b)
	}
}

func (e *Engine) runPump(g *Group, b *groupBacklog) {
	e.background(func() { b.pump.Run(func() bool { return e.readGroupBacklog(g, b) }) })
}

func (e *Engine) readGroupBacklog(g *Group, b *groupBacklog) (blocked bool) {
	for e.running.Err() == nil && !e.Draining() {
		span := b.queue.Span()
		b.mu.Lock()
		span.First = max(span.First, b.unread)
		rewinds, elsewhere := b.rewinds.Load(), b.elsewhere
		b.mu.Unlock()
		if span.Empty() {
			return false
		}
		// A group that has lost its last member here passes everything on, or drops it.
		if g.Size() > 0 && len(elsewhere) == 0 && !g.anyMember((*session).runsLow) {
			return true
		}
		var due Wakeups
		err := b.queue.Step(&span, nil, func(items []backlog.Item) {
			v := e.Gate.View()
			for i := 0; i < len(items) && !blocked; i++ {
				d := Dispatch{View: v, Message: items[i].Message, Due: &due}
				items[i].Taken, blocked = e.passOn(d, g, &backlogOffer{backlog: b, rewinds: rewinds}, elsewhere)
			}
		})
		due.Flush()
		if blocked || err != nil {
			return true
		}
		b.mu.Lock()
		if b.rewinds.Load() == rewinds {
			b.unread = span.First
		}
		b.mu.Unlock()
	}
	return true
}

// anyMember takes each member's lock in turn.
func (g *Group) anyMember(test func(*session) bool) (found bool) {
	for _, member := range *g.members.Load() {
		member.session.locked(func() { found = test(member.session) })
		if found {
			break
		}
	}
	return found
}

// backlogOffer is the offer of a message that has a place in its group's backlog, and leaves that only for a connected
// member's outbox.
type backlogOffer struct {
	backlog *groupBacklog
	rewinds uint64 // when the reader began
	// These say who was allowed the message, and did not take it.
	wantedByConnected, wantedByAbsent bool
}

// passOn offers a message from g's backlog. If it is neither taken nor blocked, it waits for a member who is away.
func (e *Engine) passOn(d Dispatch, g *Group, offer *backlogOffer, elsewhere []Takers) (taken, blocked bool) {
	here := d
	here.fromBacklog = offer
	taken = here.OfferToGroup(g, KeepingUp, HasRoom)
	if taken || offer.wantedByConnected {
		return taken, !taken
	}
	other := slices.IndexFunc(elsewhere, func(t Takers) bool {
		return slices.ContainsFunc(t.Purposes, func(p policies.Purpose) bool { return d.MayAllow(d.Message, p) })
	})
	switch {
	case other < 0 && offer.wantedByAbsent:
		return false, false
	case e.cluster.LinksBusy():
		time.AfterFunc(tick, func() { e.wakeGroup(g) })
		return false, true
	case other >= 0:
		return e.cluster.SendToGroup(d, g.Key, elsewhere[other].Node), false
	default:
		e.cluster.Reassign(d, g.Key) // this records the denial, if no node has a member who is allowed it
		return true, false
	}
}

// offerFromBacklog is the end of queueIfAllowed for a message from a group's backlog.
func (s *session) offerFromBacklog(d *Dispatch, e *entry) bool {
	offer := d.fromBacklog
	switch {
	case s.connection == nil:
		offer.wantedByAbsent = offer.wantedByAbsent || s.durable && e.qos > 0
	case !s.takesMore(e.message.Size()) || offer.backlog.rewinds.Load() != offer.rewinds:
		offer.wantedByConnected = true
	default:
		s.enqueue(e)
		d.Due.add(s)
		return true
	}
	return false
}

func (e *Engine) groupsWithBacklog() (groups []*Group) {
	for _, q := range e.Backlogs.Queues() {
		owner := q.Owner()
		if owner.Group == "" {
			continue
		}
		g := e.Group(gate.SubscriptionKey{Group: owner.Group, Filter: owner.Filter})
		if g != nil && g.backlogQueue() == q {
			groups = append(groups, g)
		}
	}
	return groups
}

// findTakersElsewhere lets the backlogs of this node's groups flow to members who are connected to other nodes.
func (e *Engine) findTakersElsewhere() {
	for _, g := range e.groupsWithBacklog() {
		b, takers := g.backlog.Load(), e.cluster.TakersElsewhere(g.Key)
		b.mu.Lock()
		changed := !reflect.DeepEqual(b.elsewhere, takers)
		b.elsewhere = takers
		b.mu.Unlock()
		switch {
		case len(takers) == 0:
		case changed:
			e.membersChanged(g)
		default:
			e.wakeGroup(g)
		}
	}
}

// TakerPurposes returns the purposes of the group's members who are connected here. It returns none while they have a
// long backlog of their own.
func (e *Engine) TakerPurposes(key gate.SubscriptionKey) (purposes []policies.Purpose) {
	g, v := e.Group(key), e.Gate.View()
	if g == nil || g.hasUnread() && g.backlogQueue().Bytes() > min(e.Limits.QueueBytes, e.Limits.BacklogBytes/2) {
		return nil
	}
	for _, member := range *g.members.Load() {
		s := member.session
		s.locked(func() {
			purpose, receives := s.recipient.Receives(&member.Subscription, &v)
			if receives && s.connection != nil {
				purposes = append(purposes, purpose)
			}
		})
	}
	slices.Sort(purposes)
	return slices.Compact(purposes)
}

// CountGroupDrop counts and records a message of a shared group that none of its members will get.
func (e *Engine) CountGroupDrop(cause stats.DropCause, m *message.Message, key gate.SubscriptionKey) {
	count := e.Stats.Dropped[cause].Add(1)
	e.Gate.RecordDrop(m.Topic(), cause, "it waited for the shared group "+key.Group)
	if stats.WorthLogging(count) {
		e.Log.Info("message dropped", "group", key.Group, "topic", m.Topic(), "cause", stats.DropCauses[cause])
	}
}
