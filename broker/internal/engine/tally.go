package engine

import (
	"hash/maphash"
	"slices"
	"sync"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/internal/shipped/grounds"
	"github.com/telos-mqtt/telos/policies"
)

// mostWaiting is how many denials a session gathers for its next write before it records them by itself.
const mostWaiting = 256

// tally is the decisions of a session that the Recorder does not have yet: those of the write that is being made, and
// denials since the last. Equal ones are counted together. A session has a tally only while that holds something, and
// its lock guards it.
type tally struct {
	decisions []policies.Decision
	slots     [128]uint16 // by the hash of a topic, one more than the place of the last decision on it
	// The last decision, if it was a plain delivery, was for this subscription under this consent.
	sub     *subscription
	consent *policies.Consent
	last    *policies.Decision
}

var (
	tallies   = sync.Pool{New: func() any { return &tally{} }}
	topicSeed = maphash.MakeSeed()
)

// note counts a delivery or a denial. s.mu must be held, and the caller must see to it that the tally is recorded.
func (s *session) note(c *clearance, m *message, v *view) {
	// Within one write the same purpose under the same consent has the same verdict, so most deliveries end here.
	plain := len(c.allowed) == 1 && m.consent == c.consent && m.narrowing == nil
	if t := s.tally; plain && t != nil && t.sub == c.by && t.consent == c.consent && t.last.Topic == m.topic {
		t.last.Count++
		return
	}
	e := s.engine
	if !c.Allowed {
		e.Stats.deny(c.Reason)
	}
	if e.Recorder == nil || c.Allowed && c.Reason == policies.ReasonUnreserved && !e.RecordUnreserved {
		return
	}
	d := s.draft(policies.DecidedDelivery, m.topic, c.by.purpose, c.Verdict, v)
	d.Basis, d.Detail, d.Stamp = c.basis, s.detail(c, m, v), c.consent.Stamp()
	if c.basis == policies.BasisPublished {
		d.Revision, d.Stamp = m.revision, 0
	}
	if s.tally.fold(); plain {
		s.tally.sub, s.tally.consent = c.by, c.consent
	}
}

// detail says what decided beside the reservations in force, for a replay.
func (s *session) detail(c *clearance, m *message, v *view) string {
	var g grounds.Grounds
	if s.rights.MayConnect() {
		g.Roles = s.identity.Roles
	}
	if v.Settings().Mode == policies.ModeSubscribe {
		g.Filter = c.by.filter
	}
	changed := m.consent.Reserved && !m.consent.DecidesLike(c.consent)
	if !changed && m.narrowing == nil && len(c.allowed) <= 1 {
		return c.by.usualDetail(&g)
	}
	if m.narrowing != nil {
		// The purposes that a publisher named count under the hierarchy of that time too.
		g.Narrowing, changed = m.narrowing.Terms, changed || m.revision != v.Revision()
	}
	if changed {
		if g.PublishedRevision = m.revision; m.published != 0 {
			g.PublishedAt = time.UnixMicro(m.published).UTC()
		}
	}
	var others []policies.Purpose
	for _, sub := range c.allowed {
		if sub.purpose != "" && sub.purpose != c.by.purpose {
			others = append(others, sub.purpose)
		}
	}
	return g.Detail(others)
}

// knownDetail is the detail of a subscription's ordinary deliveries, with what it was made from.
type knownDetail struct {
	roles  []string
	filter policies.Filter
	text   string
}

func (sub *subscription) usualDetail(g *grounds.Grounds) string {
	if len(g.Roles) == 0 && g.Filter == "" {
		return ""
	}
	if known := sub.detail; known == nil || known.filter != g.Filter || !slices.Equal(known.roles, g.Roles) {
		sub.detail = &knownDetail{g.Roles, g.Filter, g.Detail(nil)}
	}
	return sub.detail.text
}

// noteEvent records a decision that is not about a message. s.mu must be held.
func (s *session) noteEvent(kind policies.DecisionKind, topic string, purpose policies.Purpose, verdict policies.Verdict, detail string) {
	if s.engine.Recorder != nil {
		s.draft(kind, topic, purpose, verdict, new(s.engine.view())).Detail = detail
		// An expiry can pause a subscription in the middle of a write. Only the writer can call its deliveries off.
		if !slices.ContainsFunc(s.tally.decisions, isDelivered) {
			s.engine.record(s.takeTally())
		}
	}
}

func isDelivered(d policies.Decision) bool { return d.Allowed && d.Kind == policies.DecidedDelivery }

// noteDenial records that a message is not queued for s. It leaves that to the client's next write if it can, so that
// a run of denials is recorded together. s.mu must be held.
func (s *session) noteDenial(c *clearance, d *dispatch) {
	s.note(c, d.message, &d.view)
	switch {
	case s.tally == nil:
	case s.client == nil || len(s.tally.decisions) >= mostWaiting:
		s.engine.record(s.takeTally())
	default:
		d.due.add(s.schedule())
	}
}

// verdictOf gives a refusal its reason in the decision log.
func verdictOf(refused *wire.Error) policies.Verdict {
	switch refused.Code {
	case wire.NotAuthorized:
		return policies.Verdict{Reason: policies.ReasonNotAuthorized}
	case wire.QuotaExceeded:
		return policies.Verdict{Reason: policies.Reason(policies.OverLimit)}
	case wire.Unspecified:
		return policies.Verdict{Reason: policies.Reason(policies.Unavailable)}
	default:
		return policies.Verdict{Reason: policies.Reason(policies.Invalid)}
	}
}

// draft adds a decision to the tally, and returns it to be completed.
func (s *session) draft(kind policies.DecisionKind, topic string, purpose policies.Purpose, verdict policies.Verdict, v *view) *policies.Decision {
	if s.tally == nil {
		s.tally = tallies.Get().(*tally)
	}
	t := s.tally
	t.decisions = slices.Grow(t.decisions, 1)[:len(t.decisions)+1]
	d := &t.decisions[len(t.decisions)-1]
	d.Kind, d.Client, d.Principal, d.Topic, d.Purpose, d.Verdict = kind, s.id, s.identity.Principal, topic, purpose, verdict
	d.Basis, d.Detail, d.Revision, d.Stamp, d.Count, d.First, d.Last = "", "", v.Revision(), 0, 1, v.now, v.now
	t.sub, t.last = nil, d
	return d
}

// fold counts the last decision with an earlier one, if that is equal and easy to find.
func (t *tally) fold() {
	d, n := t.last, len(t.decisions)
	slot := &t.slots[maphash.String(topicSeed, d.Topic)%uint64(len(t.slots))]
	if *slot != 0 && int(*slot) < n {
		known := &t.decisions[*slot-1]
		if known.Topic == d.Topic && known.First == d.First && known.Revision == d.Revision && known.Kind == d.Kind &&
			known.Purpose == d.Purpose && known.Verdict == d.Verdict && known.Basis == d.Basis && known.Detail == d.Detail {
			known.Count++
			t.decisions, t.last = t.decisions[:n-1], known
			return
		}
	}
	*slot = uint16(n)
}

// takeTally returns what is to be recorded, or nil. s.mu must be held.
func (s *session) takeTally() (t *tally) {
	t, s.tally = s.tally, nil
	return t
}

// record hands t to the Recorder, and reports whether the deliveries in it may be made.
func (e *Engine) record(t *tally) bool {
	if t == nil {
		return true
	}
	recorded := e.Recorder.RecordAhead(t.decisions)
	// The slots stay, since fold checks what they lead to.
	t.decisions, t.sub, t.consent = t.decisions[:0], nil, nil
	tallies.Put(t)
	return recorded
}
