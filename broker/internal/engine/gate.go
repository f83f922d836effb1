package engine

import (
	"sync"
	"sync/atomic"

	"github.com/telos-mqtt/telos/policies"
)

// gate keeps the promise that no write of a forbidden message starts after a
// change is acknowledged. A writer is inside the gate from reading the
// snapshot until the kernel has its bytes; since writes never block, a change
// can afford to wait for all who are inside.
type gate struct {
	snapshot atomic.Pointer[policies.Snapshot]
	stripes  [32]stripe
}

// stripe is a lock on a cache line of its own, so that its readers meet nobody else on other cores.
type stripe struct {
	sync.RWMutex
	_ [104]byte
}

// settle returns once every write that was decided before the call has started.
func (g *gate) settle() {
	for i := range g.stripes {
		g.stripes[i].pass()
	}
}

// pass waits for those who hold a read lock now.
func (s *stripe) pass() {
	s.Lock()
	defer s.Unlock()
}

// ruling is the decision on one message for one subscription.
type ruling struct {
	policies.Verdict
	basis policies.Basis
}

// judge decides whether m may go to sub now; current is m.consentIn(v). It
// runs when m is queued, and again when it is written. s.mu must be held.
func (s *session) judge(sub *subscription, m *message, v *view, current *policies.Consent) ruling {
	purpose := s.purposeOf(sub, v)
	if !s.rightsIn(v).MayReceive(m.topic, purpose) {
		return ruling{Verdict: policies.Verdict{Reason: policies.ReasonNotAuthorized}}
	}
	if sub.decidedUnder != current {
		sub.decidedUnder, sub.verdict = current, current.Decide(purpose)
	}
	verdict := sub.verdict
	if !verdict.Allowed {
		return ruling{Verdict: verdict}
	}
	if s.isPaused(sub, v.now) {
		return ruling{Verdict: policies.Verdict{Reason: policies.ReasonPaused}}
	}
	if m.consent != current && m.consent.Reserved {
		then := m.consent.Decide(purpose)
		if !then.Allowed || !current.Reserved {
			return m.narrow(ruling{then, policies.BasisPublished}, purpose, v)
		}
	}
	if m.narrowing == nil {
		return ruling{Verdict: verdict}
	}
	return m.narrow(ruling{Verdict: verdict}, purpose, v)
}

// narrow applies the publisher's own terms, under the hierarchy both then and now.
func (m *message) narrow(r ruling, purpose policies.Purpose, v *view) ruling {
	if m.narrowing == nil || !r.Allowed {
		return r
	}
	for i, then := range m.narrowing.Consents {
		verdict := then.Decide(purpose)
		if verdict.Allowed && m.revision != v.Revision() {
			verdict = v.Narrowing(m.narrowing.Terms[i]).Decide(purpose)
		}
		if !verdict.Allowed {
			return ruling{verdict, policies.BasisMessage}
		}
		if r.Reason == policies.ReasonUnreserved {
			r = ruling{verdict, policies.BasisMessage}
		}
	}
	return r
}

// clearance is what a session's subscriptions, taken together, get of a message.
type clearance struct {
	ruling                  // of the first that is allowed, or else of the first
	by      *subscription   // whose ruling that is
	allowed []*subscription // scratch space, valid until the next call of clear
	qos     byte
	consent *policies.Consent
}

// clear judges m for each of subs. Only those that are allowed lend it their QoS.
func (s *session) clear(c *clearance, subs []*subscription, m *message, v *view) {
	c.by, c.allowed, c.qos, c.consent = nil, c.allowed[:0], 0, m.consentIn(v)
	for _, sub := range subs {
		r := s.judge(sub, m, v, c.consent)
		if c.by == nil || r.Allowed && len(c.allowed) == 0 {
			c.ruling, c.by = r, sub
		}
		if r.Allowed {
			c.allowed, c.qos = append(c.allowed, sub), max(c.qos, min(sub.QoS, m.qos))
		}
	}
}

// admitAll queues m for all of subs, for the gate to decide on.
func (c *clearance) admitAll(subs []*subscription, m *message) {
	c.allowed = append(c.allowed[:0], subs...)
	for _, sub := range subs {
		c.qos = max(c.qos, min(sub.QoS, m.qos))
	}
}

func (s *session) rightsIn(v *view) *policies.Rights {
	if !s.rights.HoldIn(v.Snapshot) {
		s.rights = v.Rights(s.identity, s.id)
	}
	return s.rights
}

// purposeOf returns the access purpose of sub in v: the one claimed, or else the presubscribed one.
func (s *session) purposeOf(sub *subscription, v *view) policies.Purpose {
	if sub.claimed == "" && sub.resolvedAt != v.Revision() {
		sub.setPurpose(s.subscribedPurpose(sub, v), v.Revision())
	}
	return sub.purpose
}
