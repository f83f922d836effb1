package engine

import (
	"slices"

	"github.com/telos-mqtt/telos/policies"
)

// Enforce puts next in force. When it returns, no write of a message that next
// forbids will start. changes lead from the last snapshot to next; without
// any, everything is reviewed. Calls must not overlap.
func (e *Engine) Enforce(next *policies.Snapshot, changes []policies.Change) {
	previous := e.gate.snapshot.Swap(next)
	has := func(kinds ...policies.ChangeKind) bool {
		return len(changes) == 0 || slices.ContainsFunc(changes, func(c policies.Change) bool { return slices.Contains(kinds, c.Kind) })
	}
	if len(changes) > 0 && has(policies.Clear) {
		e.dropSubscriptions()
	}
	if has(policies.DeletePrincipal) || previous.Counts().Principals == 0 && next.Counts().Principals > 0 {
		e.expel()
	}
	if previous.Settings().Mode == policies.ModeSubscribe || next.Settings().Mode == policies.ModeSubscribe {
		const mostReviewedSingly = 256
		if len(changes) > mostReviewedSingly || has(policies.SetPolicy, policies.SetSetting) {
			reviewPauses(e.index.overlapping(""), "")
		} else {
			e.reviewChanged(changes)
		}
	}
	e.gate.settle()
}

func (e *Engine) reviewChanged(changes []policies.Change) {
	for _, c := range changes {
		switch c.Kind {
		case policies.Reserve, policies.Unreserve, policies.Withdraw, policies.Lift:
			reviewPauses(e.index.overlapping(c.Filter), c.Filter)
		case policies.Presubscribe, policies.Unpresubscribe:
			for _, s := range e.registry.matching(c.Client) {
				s.locked(func() {
					for _, sub := range s.subs {
						if sub.filter == c.Filter {
							s.reviewPause(sub, "")
						}
					}
				})
			}
		default:
		}
	}
}

func reviewPauses(subs []*subscription, changed policies.Filter) {
	for _, sub := range subs {
		sub.session.locked(func() { sub.session.reviewPause(sub, changed) })
	}
}

func (e *Engine) dropSubscriptions() {
	for _, sub := range e.index.overlapping("") {
		sub.session.locked(func() {
			if !sub.gone {
				sub.session.unsubscribe(sub)
			}
		})
	}
}

// expel disconnects the clients who may no longer connect, and ends the
// sessions of removed principals. The gate has shut on them already.
func (e *Engine) expel() {
	v := e.view()
	for _, s := range e.registry.all() {
		offline := false
		s.locked(func() {
			switch {
			case s.ended || s.rightsIn(&v).MayConnect():
			case s.client == nil:
				offline = true
			case s.identity.Principal == "":
				s.client.conn.Stop(errAnonymous)
			default:
				s.client.conn.Stop(errPrincipalGone)
			}
		})
		if offline {
			e.review(s)
		}
	}
}
