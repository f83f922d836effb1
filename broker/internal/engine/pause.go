package engine

import (
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// pause is a subscription's standing in subscribe mode, where one denied topic pauses the whole filter.
type pause struct {
	paused   bool
	witness  string // a denied topic of the filter, while paused
	reviewAt int64  // Unix microseconds at which an expiry may pause it; 0 for never
}

// isPaused reports whether sub is paused at now. s.mu must be held.
func (s *session) isPaused(sub *subscription, now time.Time) bool {
	if sub.reviewAt != 0 && now.UnixMicro() >= sub.reviewAt {
		s.reviewPause(sub, "")
	}
	return sub.paused
}

// reviewPause pauses or resumes sub after a change to the reservations on
// changed, or after any change if that is "". s.mu must be held.
func (s *session) reviewPause(sub *subscription, changed policies.Filter) {
	v := s.engine.view()
	if sub.gone || !sub.indexed {
		return
	}
	if v.Settings().Mode != policies.ModeSubscribe {
		s.setPause(sub, pause{}, policies.ReasonAllowed, "")
		return
	}
	// A wide subscription is not searched again for each device's change: a
	// paused one keeps its witness, and an active one can only be hit where the change is.
	purpose, scope, next := s.subscribedPurpose(sub, &v), sub.filter, pause{}
	switch part, shared := sub.filter.Intersect(changed); {
	case sub.paused && !v.Decide(sub.witness, purpose, v.now).Allowed:
		return
	case !sub.paused && changed != "" && shared:
		scope, next.reviewAt = part, sub.reviewAt
	}
	if example, denied := v.AnyDenied(scope, purpose, v.now); denied {
		s.setPause(sub, pause{paused: true, witness: example.Topic}, example.Reason, v.Explain(example.Topic, purpose, v.now).Detail)
		return
	}
	if expiry := v.NextExpiry(scope, v.now); !expiry.IsZero() && (next.reviewAt == 0 || expiry.UnixMicro() < next.reviewAt) {
		next.reviewAt = expiry.UnixMicro()
	}
	s.setPause(sub, next, policies.ReasonAllowed, "")
}

// subscribedPurpose is purposeOf without its memory, which a judgement under an older snapshot may be using.
func (s *session) subscribedPurpose(sub *subscription, v *view) policies.Purpose {
	if sub.claimed != "" {
		return sub.claimed
	}
	return v.PresubscribedPurpose(s.identity.Principal, s.id, sub.filter)
}

func (s *session) setPause(sub *subscription, next pause, reason policies.Reason, detail string) {
	was := sub.paused
	if sub.pause = next; was == next.paused {
		return
	}
	e, v := s.engine, s.engine.view()
	purpose := s.subscribedPurpose(sub, &v)
	s.noteEvent(policies.DecidedPause, string(sub.filter), purpose, policies.Verdict{Allowed: !next.paused, Reason: reason}, detail)
	if next.paused {
		e.Stats.Paused.Add(1)
		e.Log.Info("subscription paused", "client", s.id, "filter", sub.filter, "purpose", purpose, "cause", detail)
	} else {
		e.Stats.Paused.Add(-1)
		e.Log.Info("subscription resumed", "client", s.id, "filter", sub.filter, "purpose", purpose)
	}
}
