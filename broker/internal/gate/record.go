package gate

import (
	"slices"

	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/tally"
	"github.com/telos-mqtt/telos/internal/shipped/grounds"
	"github.com/telos-mqtt/telos/policies"
)

// mostUnrecorded is how many denials may wait for a client's next write before they are recorded without it.
const mostUnrecorded = 256

// Event is a decision that is not about a delivery: a subscription, a pause, or a refusal.
type Event struct {
	Kind    policies.DecisionKind
	Topic   string
	Purpose policies.Purpose
	Verdict policies.Verdict
	Detail  string
}

// RecordEvent records e, behind any denials that were waiting.
func (r *Recipient) RecordEvent(e Event) {
	recorder := r.gate.config.Recorder
	if recorder == nil {
		return
	}
	v := r.gate.View()
	r.addToTally(e.Kind, e.Topic, e.Purpose, e.Verdict, &v).Detail = e.Detail
	// An expiry can pause a subscription in the middle of a write. Only Exit.Write can call off that write's deliveries
	// if the Recorder refuses them, so the event is left to it.
	if !r.tally.HasDeliveries() {
		r.takeTally().Record(recorder)
	}
}

// RecordDenial records the last result of Decide, which has kept m out of the outbox. If the client is connected,
// the record may be left to its next write, so that a run of denials is recorded together. RecordDenial reports
// whether it was; the caller must then see to it that there is such a write.
func (r *Recipient) RecordDenial(m *message.Message, v *View, connected bool) (needsWrite bool) {
	r.noteDecision(m, v)
	if r.tally == nil {
		return false
	}
	if connected && r.tally.Len() < mostUnrecorded {
		return true
	}
	r.takeTally().Record(r.gate.config.Recorder)
	return false
}

// noteDecision adds the last result of Decide to the tally.
func (r *Recipient) noteDecision(m *message.Message, v *View) {
	d := &r.decision
	// Within one write, the same purpose under the same consent gets the same verdict. Most deliveries end here.
	ordinary := len(d.allowed) == 1 && m.PublishedConsent() == d.consent && m.Narrowing() == nil
	if ordinary && r.talliedSub == d.by && r.talliedConsent == d.consent && r.tally.Last().Topic == m.Topic() {
		r.tally.Last().Count++
		return
	}
	config := &r.gate.config
	if !d.Allowed() {
		config.Stats.CountDenial(d.ruling.Reason)
	}
	unreserved := d.Allowed() && d.ruling.Reason == policies.ReasonUnreserved
	if config.Recorder == nil || unreserved && !config.RecordUnreserved {
		return
	}
	record := r.addToTally(policies.DecidedDelivery, m.Topic(), d.by.purpose, d.ruling.Verdict, v)
	record.Basis, record.Detail, record.Stamp = d.ruling.basis, r.detail(m, v), d.consent.Stamp()
	if record.Basis == policies.BasisPublished {
		record.Revision, record.Stamp = m.Revision(), 0
	}
	r.tally.MergeLast()
	if ordinary {
		r.talliedSub, r.talliedConsent = d.by, d.consent
	}
}

// addToTally adds a decision, and returns it so that the caller can fill in more.
func (r *Recipient) addToTally(
	kind policies.DecisionKind, topic string, purpose policies.Purpose, verdict policies.Verdict, v *View,
) *policies.Decision {
	if r.tally == nil {
		r.tally = tally.New()
	}
	r.talliedSub = nil
	d := r.tally.Add()
	d.Kind, d.Client, d.Principal = kind, r.clientID, r.identity.Principal
	d.Topic, d.Purpose, d.Verdict, d.Basis, d.Detail = topic, purpose, verdict, "", ""
	d.Revision, d.Stamp, d.Count, d.First, d.Last = v.Revision(), 0, 1, v.Now, v.Now
	return d
}

// takeTally returns what has yet to be recorded, or nil.
func (r *Recipient) takeTally() *tally.Tally {
	t := r.tally
	r.tally, r.talliedSub, r.talliedConsent = nil, nil, nil
	return t
}

// detail says what the last decision depended on beside the reservations in force. A replay of the log needs that.
func (r *Recipient) detail(m *message.Message, v *View) string {
	d := &r.decision
	var g grounds.Grounds
	if r.rights.MayConnect() {
		g.Roles = r.identity.Roles
	}
	if v.Settings().Mode == policies.ModeSubscribe {
		g.Filter = d.by.Filter
	}
	published, narrowing := m.PublishedConsent(), m.Narrowing()
	changed := published.Reserved && !published.DecidesLike(d.consent)
	if !changed && narrowing == nil && len(d.allowed) <= 1 {
		return d.by.usualDetail(&g)
	}
	if narrowing != nil {
		// The purposes that a publisher named also count under the hierarchy of that time.
		g.Narrowing = narrowing.Terms
		changed = changed || m.Revision() != v.Revision()
	}
	if changed {
		g.PublishedRevision, g.PublishedAt = m.Revision(), m.PublishedAt()
	}
	var otherPurposes []policies.Purpose
	for _, sub := range d.allowed {
		if sub.purpose != "" && sub.purpose != d.by.purpose {
			otherPurposes = append(otherPurposes, sub.purpose)
		}
	}
	return g.Detail(otherPurposes)
}

// cachedDetail is the detail of a subscription's ordinary deliveries, with what it was made from.
type cachedDetail struct {
	roles  []string
	filter policies.Filter
	text   string
}

func (sub *Subscription) usualDetail(g *grounds.Grounds) string {
	if len(g.Roles) == 0 && g.Filter == "" {
		return ""
	}
	cached := sub.detail
	if cached == nil || cached.filter != g.Filter || !slices.Equal(cached.roles, g.Roles) {
		sub.detail = &cachedDetail{g.Roles, g.Filter, g.Detail(nil)}
	}
	return sub.detail.text
}
