package gate

import (
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// pause is a subscription's state in subscribe mode, where one denied topic pauses the whole filter.
type pause struct {
	paused      bool
	deniedTopic string // a topic of the filter that is denied, while paused
	reviewAt    int64  // when the expiry of a reservation may pause it, in Unix microseconds; 0 for never
}

// IsPaused reports whether sub is paused at now.
func (r *Recipient) IsPaused(sub *Subscription, now time.Time) bool {
	if sub.pause.reviewAt != 0 && now.UnixMicro() >= sub.pause.reviewAt {
		r.ReviewPause(sub, "")
	}
	return sub.pause.paused
}

// ReviewPause pauses or resumes sub after a change to the reservations on changed. If changed is empty, anything
// may have changed.
func (r *Recipient) ReviewPause(sub *Subscription, changed policies.Filter) {
	if sub.removed {
		return
	}
	v := r.gate.View()
	if v.Settings().Mode != policies.ModeSubscribe {
		r.setPause(sub, pause{}, policies.ReasonAllowed, "")
		return
	}
	// Searching a wide filter again for each device's change would be slow. A paused subscription stays paused while
	// its denied topic stays denied. An active one can only have gained a denied topic where the change is.
	purpose, scope, next := r.lookUpPurpose(sub, &v), sub.Filter, pause{}
	changedPart, overlaps := sub.Filter.Intersect(changed)
	switch {
	case sub.pause.paused && !v.Decide(sub.pause.deniedTopic, purpose, v.Now).Allowed:
		return
	case !sub.pause.paused && changed != "" && overlaps:
		scope, next.reviewAt = changedPart, sub.pause.reviewAt
	}
	example, denied := v.AnyDenied(scope, purpose, v.Now)
	if denied {
		detail := v.Explain(example.Topic, purpose, v.Now).Detail
		r.setPause(sub, pause{paused: true, deniedTopic: example.Topic}, example.Reason, detail)
		return
	}
	expiry := v.NextExpiry(scope, v.Now)
	if !expiry.IsZero() && (next.reviewAt == 0 || expiry.UnixMicro() < next.reviewAt) {
		next.reviewAt = expiry.UnixMicro()
	}
	r.setPause(sub, next, policies.ReasonAllowed, "")
}

func (r *Recipient) setPause(sub *Subscription, next pause, reason policies.Reason, detail string) {
	wasPaused := sub.pause.paused
	sub.pause = next
	if wasPaused == next.paused {
		return
	}
	config, v := &r.gate.config, r.gate.View()
	purpose := r.lookUpPurpose(sub, &v)
	r.RecordEvent(Event{
		Kind: policies.DecidedPause, Topic: string(sub.Filter), Purpose: purpose,
		Verdict: policies.Verdict{Allowed: !next.paused, Reason: reason}, Detail: detail,
	})
	if next.paused {
		config.Stats.Paused.Add(1)
		config.Log.Info("subscription paused",
			"client", r.clientID, "filter", sub.Filter, "purpose", purpose, "cause", detail)
	} else {
		config.Stats.Paused.Add(-1)
		config.Log.Info("subscription resumed", "client", r.clientID, "filter", sub.Filter, "purpose", purpose)
	}
}
