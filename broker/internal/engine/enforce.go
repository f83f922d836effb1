package engine

import (
	"slices"

	"github.com/telos-mqtt/telos/policies"
)

// Enforce puts next in force. When it returns, no write of a message that next forbids will start. changes lead from
// the last snapshot to next; without any, everything is reviewed. Calls must not overlap.
func (e *Engine) Enforce(next *policies.Snapshot, changes []policies.Change) {
	e.Gate.Change(next, func(previous *policies.Snapshot) { e.reviewSessions(previous, next, changes) })
}

func (e *Engine) reviewSessions(previous, next *policies.Snapshot, changes []policies.Change) {
	const mostReviewedSingly = 256
	mayInclude := func(kinds ...policies.ChangeKind) bool {
		return len(changes) == 0 ||
			slices.ContainsFunc(changes, func(c policies.Change) bool { return slices.Contains(kinds, c.Kind) })
	}
	if len(changes) > 0 && mayInclude(policies.Clear) {
		e.dropSubscriptions()
	}
	if mayInclude(policies.DeletePrincipal) || previous.Counts().Principals == 0 && next.Counts().Principals > 0 {
		e.expel()
	}
	switch {
	case previous.Settings().Mode != policies.ModeSubscribe && next.Settings().Mode != policies.ModeSubscribe:
	case len(changes) > mostReviewedSingly || mayInclude(policies.SetPolicy, policies.SetSetting, policies.Import):
		e.reviewPauses("")
	default:
		for _, c := range changes {
			e.reviewPausesAfter(c)
		}
	}
}

func (e *Engine) reviewPausesAfter(c policies.Change) {
	switch c.Kind {
	case policies.Reserve, policies.Unreserve, policies.Withdraw, policies.Lift:
		e.reviewPauses(c.Filter)
	case policies.Presubscribe, policies.Unpresubscribe:
		for _, s := range e.registry.matching(c.Client) {
			s.locked(func() {
				for _, sub := range s.subs {
					if sub.indexed && sub.Filter == c.Filter {
						s.recipient.ReviewPause(&sub.Subscription, "")
					}
				}
			})
		}
	default:
	}
}

// reviewPauses reviews the subscriptions that overlap changed, or all of them if that is empty.
func (e *Engine) reviewPauses(changed policies.Filter) {
	for _, sub := range e.index.overlapping(changed) {
		sub.session.locked(func() { sub.session.recipient.ReviewPause(&sub.Subscription, changed) })
	}
}

func (e *Engine) dropSubscriptions() {
	for _, sub := range e.index.overlapping("") {
		sub.session.locked(func() {
			if !sub.Removed() {
				sub.session.unsubscribe(sub)
			}
		})
	}
}

// expel disconnects the clients who may no longer connect, and ends the sessions of removed principals. The gate
// denies them every message already.
func (e *Engine) expel() {
	v := e.Gate.View()
	for _, s := range e.registry.all() {
		offline := false
		s.locked(func() {
			switch {
			case s.ended || s.recipient.Rights(&v).MayConnect():
			case s.connection == nil:
				offline = true
			default:
				s.connection.conn.Stop(notLetIn(s.principal()))
			}
		})
		if offline {
			e.review(s)
		}
	}
}
