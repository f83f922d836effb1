package gate

import (
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/stats"
	"github.com/telos-mqtt/telos/policies"
)

// RecordDrop records that the session was allowed m for purpose, and will not get it. Like a delivery, that is
// recorded only for reserved data, unless RecordUnreserved is set.
func (r *Recipient) RecordDrop(m *message.Message, purpose policies.Purpose, cause stats.DropCause) {
	g := r.gate
	if m.IsNotice() || g.config.Recorder == nil {
		return
	}
	if m.PublishedConsent().Reserved || m.Narrowing() != nil || g.recordsDropsOn(m.Topic()) {
		r.recordDrop(m.Topic(), purpose, cause, "")
	}
}

// RecordDrop is Recipient.RecordDrop for a message that no session had yet. where names the queue that it was in.
func (g *Gate) RecordDrop(topic string, cause stats.DropCause, where string) {
	if g.config.Recorder != nil && g.recordsDropsOn(topic) {
		nobody := Recipient{gate: g}
		nobody.recordDrop(topic, "", cause, where)
	}
}

func (g *Gate) recordsDropsOn(topic string) bool {
	v := g.View()
	return g.config.RecordUnreserved || v.Consent(topic, v.Now).Reserved
}

func (r *Recipient) recordDrop(topic string, purpose policies.Purpose, cause stats.DropCause, detail string) {
	if cause == stats.Erased {
		return // the erasure has a row of its own
	}
	r.RecordEvent(Event{
		Kind: policies.DecidedDrop, Topic: topic, Purpose: purpose, Detail: detail,
		Verdict: policies.Verdict{Reason: policies.Reason(stats.DropCauses[cause])},
	})
}

// MayAllow reports whether the reservations and the publisher's terms allow m for purpose. It serves to tell who might
// want a message, and permits no write.
func (v *View) MayAllow(m *message.Message, purpose policies.Purpose) bool {
	published := m.PublishedConsent()
	allowed := m.CurrentConsent(v.Snapshot, v.Now).Decide(purpose).Allowed &&
		(!published.Reserved || published.Decide(purpose).Allowed)
	if !allowed || m.Narrowing() == nil {
		return allowed
	}
	return applyNarrowing(ruling{Verdict: policies.Verdict{Allowed: true}}, m, purpose, v).Allowed
}

// Receives returns the purpose of sub, and whether the session's roles and the mode let it have any message in v.
func (r *Recipient) Receives(sub *Subscription, v *View) (purpose policies.Purpose, receives bool) {
	purpose, rights := r.PurposeOf(sub, v), r.Rights(v)
	return purpose, !sub.removed && rights.MaySubscribe(sub.Filter) && rights.MayClaim(purpose) &&
		!r.IsPaused(sub, v.Now)
}
