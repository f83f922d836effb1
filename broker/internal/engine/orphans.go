package engine

import (
	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/stats"
)

// An orphan is a message of a shared subscription that the member it was queued for will not deliver. It is offered to
// the rest of the group.

// orphan sets e aside for another member, if it may go to one, and reports whether it may. The entry keeps its place
// on disk until it has a new one.
func (s *session) orphan(e *entry) bool {
	if !e.shared() || e.qos == 2 && e.state != queued || s.livesElsewhere() {
		return false
	}
	s.orphans = append(s.orphans, *e)
	e.stored = false
	return true
}

// reassignOrphans passes on what s has set aside.
func (e *Engine) reassignOrphans(s *session) {
	var due Wakeups
	e.Store.Together(func() {
		var orphans []entry
		s.locked(func() { orphans, s.orphans = s.orphans, nil })
		e.reassign(s, orphans, &due)
	})
	due.Flush()
}

// reassign offers the orphans of s to the rest of their groups. It must run inside Store.Together, so that a crash
// leaves each with exactly one member, and so that an erasure finds it.
func (e *Engine) reassign(s *session, orphans []entry, due *Wakeups) {
	for i := range orphans {
		orphan := &orphans[i]
		d := Dispatch{View: e.Gate.View(), Message: orphan.message, Due: due, except: s}
		e.cluster.Reassign(d, orphan.firstSub.SubscriptionKey)
		if orphan.stored {
			s.removeFromDisk(orphan)
		}
	}
}

func (e *Engine) reassignHere(d *Dispatch, group gate.SubscriptionKey) {
	g := e.Group(group)
	switch {
	case g != nil:
		d.OfferToGroup(g, KeepingUp, Anyone)
	case d.except != nil:
		d.except.locked(func() { d.except.countDrop(stats.Unsubscribed, d.Message, "") })
	default:
		e.CountGroupDrop(stats.Unsubscribed, d.Message, group)
	}
}
