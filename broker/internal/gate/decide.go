package gate

import (
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/policies"
)

// ruling is the verdict on one message for one subscription, with the restriction that it rests on.
type ruling struct {
	policies.Verdict
	basis policies.Basis
}

// Decision says what a session's subscriptions, taken together, get of one message.
type Decision struct {
	ruling  ruling        // of the first subscription that is allowed or, if none is, of the first
	by      *Subscription // whose ruling that is
	allowed []*Subscription
	qos     byte
	consent *policies.Consent // what the reservations on the topic allow now
}

// Allowed reports whether any of the subscriptions may have the message.
func (d *Decision) Allowed() bool { return d.ruling.Allowed }

// Subscriptions returns those that may have the message.
func (d *Decision) Subscriptions() []*Subscription { return d.allowed }

// QoS returns the highest QoS among the allowed subscriptions. A denied subscription cannot raise it.
func (d *Decision) QoS() byte { return d.qos }

// Decide decides on m for each of subs, of which there must be at least one. The result is valid until the next call.
//
// The router calls it to keep forbidden messages out of outboxes. That permits no write: a Batch decides again.
func (r *Recipient) Decide(subs []*Subscription, m *message.Message, v *View) *Decision {
	d := &r.decision
	d.ruling, d.by, d.allowed, d.qos = ruling{}, nil, d.allowed[:0], 0
	d.consent = m.CurrentConsent(v.Snapshot, v.Now)
	for _, sub := range subs {
		ruled := r.rule(sub, m, v, d.consent)
		if d.by == nil || ruled.Allowed && len(d.allowed) == 0 {
			d.ruling, d.by = ruled, sub
		}
		if ruled.Allowed {
			d.allowed = append(d.allowed, sub)
			d.qos = max(d.qos, min(sub.QoS, m.QoS()))
		}
	}
	return d
}

// rule decides whether m may go to sub. Each of these must allow it: the subscriber's roles, the reservations in force
// (current), the pause of subscribe mode, the reservations that m was published under, and the publisher's own terms.
func (r *Recipient) rule(sub *Subscription, m *message.Message, v *View, current *policies.Consent) ruling {
	purpose := r.PurposeOf(sub, v)
	if !r.Rights(v).MayReceive(m.Topic(), purpose) {
		return ruling{Verdict: policies.Verdict{Reason: policies.ReasonNotAuthorized}}
	}
	if sub.verdictUnder != current {
		sub.verdictUnder, sub.verdict = current, current.Decide(purpose)
	}
	ruled := ruling{Verdict: sub.verdict}
	if !ruled.Allowed {
		return ruled
	}
	if r.IsPaused(sub, v.Now) {
		return ruling{Verdict: policies.Verdict{Reason: policies.ReasonPaused}}
	}
	published := m.PublishedConsent()
	if published != current && published.Reserved {
		then := published.Decide(purpose)
		if !then.Allowed || !current.Reserved {
			ruled = ruling{then, policies.BasisPublished}
		}
	}
	if !ruled.Allowed || m.Narrowing() == nil {
		return ruled
	}
	return applyNarrowing(ruled, m, purpose, v)
}

// applyNarrowing applies the publisher's own terms to a ruling that allows m. The terms must allow purpose under the
// purpose hierarchy of the time of publication, and under that of now.
func applyNarrowing(ruled ruling, m *message.Message, purpose policies.Purpose, v *View) ruling {
	narrowing := m.Narrowing()
	for i, then := range narrowing.Consents {
		verdict := then.Decide(purpose)
		if verdict.Allowed && m.Revision() != v.Revision() {
			verdict = v.Narrowing(narrowing.Terms[i]).Decide(purpose)
		}
		if !verdict.Allowed {
			return ruling{verdict, policies.BasisMessage}
		}
		if ruled.Reason == policies.ReasonUnreserved {
			ruled = ruling{verdict, policies.BasisMessage}
		}
	}
	return ruled
}
