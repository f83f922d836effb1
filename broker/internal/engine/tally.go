package engine

import (
	"strings"
	"sync"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

const (
	collectInterval = 500 * time.Millisecond
	mostRuns        = 4096 // in one session; more are handed over early
)

// tally folds a session's equal decisions into runs until they are collected.
// It lives under the session's lock, which deciding holds anyway, so counting a
// repeat costs a few comparisons.
type tally struct {
	byTopic map[string]*run
	runs    []*run
	listed  bool // with the collector
}

type run struct {
	policies.Decision
	consent *policies.Consent // nil once the run is collected
	sibling *run              // on the same topic
}

// collector knows which sessions have something in their tally.
type collector struct {
	mu       sync.Mutex // guards sessions
	sessions []*session

	collecting sync.Mutex // held for a whole collection, so that one in progress is waited for
}

// note counts a delivery or a denial. s.mu must be held.
func (s *session) note(c *clearance, m *message, v *view) {
	// The same purpose under the same consent has the same verdict, so most deliveries end here.
	plain := len(c.allowed) == 1 && c.basis == policies.BasisCurrent
	if r := c.by.run; plain && r != nil && r.consent == c.consent && r.Topic == m.topic {
		r.Count, r.Last = r.Count+1, v.now
		return
	}
	e := s.engine
	if !c.Allowed {
		e.Stats.deny(c.Reason)
	}
	if e.Recorder == nil || c.Allowed && c.Reason == policies.ReasonUnreserved && !e.RecordUnreserved {
		return
	}
	consent, revision := c.consent, v.Revision()
	if c.basis == policies.BasisPublished {
		consent, revision = m.consent, m.revision
	}
	r := s.count(&policies.Decision{
		Kind: policies.DecidedDelivery, Topic: m.topic, Purpose: c.by.purpose, Verdict: c.Verdict,
		Basis: c.basis, Detail: c.otherPurposes(), Revision: revision, First: v.now,
	}, consent)
	if plain {
		c.by.run = r
	}
}

// otherPurposes names the further purposes that one delivery served, through overlapping subscriptions.
func (c *clearance) otherPurposes() string {
	var others []string
	for _, sub := range c.allowed {
		if sub.purpose != "" && sub.purpose != c.by.purpose {
			others = append(others, string(sub.purpose))
		}
	}
	if others == nil {
		return ""
	}
	return "also for " + strings.Join(others, ", ")
}

// noteEvent counts a decision that is not about a message. s.mu must be held.
func (s *session) noteEvent(kind policies.DecisionKind, topic string, purpose policies.Purpose, verdict policies.Verdict, detail string) {
	if s.engine.Recorder != nil {
		v := s.engine.view()
		s.count(&policies.Decision{Kind: kind, Topic: topic, Purpose: purpose, Verdict: verdict, Detail: detail, Revision: v.Revision(), First: v.now}, nil)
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

// count adds one decision to the tally, and returns its run.
func (s *session) count(d *policies.Decision, consent *policies.Consent) *run {
	// Only the latest runs on a topic are tried: older ones were ended by a change.
	const mostTried = 8
	t := &s.tally
	head := t.byTopic[d.Topic]
	for r, tried := head, 0; r != nil && tried < mostTried; r, tried = r.sibling, tried+1 {
		if r.Kind == d.Kind && r.Purpose == d.Purpose && r.Verdict == d.Verdict && r.Basis == d.Basis && r.Detail == d.Detail &&
			r.consent.Same(consent) && (consent != nil || r.Revision == d.Revision) {
			r.Count, r.Last, r.consent = r.Count+1, d.First, consent
			return r
		}
	}
	if len(t.runs) >= mostRuns {
		s.engine.Recorder.Record(t.take(nil))
		head = nil
	}
	r := &run{Decision: *d, consent: consent, sibling: head}
	r.Client, r.Principal, r.Count, r.Last = s.id, s.identity.Principal, 1, d.First
	if t.byTopic == nil {
		t.byTopic = map[string]*run{}
	}
	t.byTopic[d.Topic], t.runs = r, append(t.runs, r)
	if c := &s.engine.collector; !t.listed {
		c.mu.Lock()
		defer c.mu.Unlock()
		t.listed, c.sessions = true, append(c.sessions, s)
	}
	return r
}

// take empties t into decisions.
func (t *tally) take(decisions []policies.Decision) []policies.Decision {
	for _, r := range t.runs {
		decisions, r.consent, r.sibling = append(decisions, r.Decision), nil, nil
	}
	*t = tally{listed: t.listed}
	return decisions
}

// CollectDecisions hands the Recorder all that has been decided so far.
func (e *Engine) CollectDecisions() {
	c := &e.collector
	c.collecting.Lock()
	defer c.collecting.Unlock()
	c.mu.Lock()
	sessions := c.sessions
	c.sessions = nil
	c.mu.Unlock()
	var decisions []policies.Decision
	for i, s := range sessions {
		s.locked(func() { decisions, s.tally.listed = s.tally.take(decisions), false })
		if len(decisions) >= mostRuns || i == len(sessions)-1 {
			e.Recorder.Record(decisions)
			decisions = nil
		}
	}
}
