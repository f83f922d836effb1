package policies

import (
	"math"
	"slices"
	"time"
)

// Reason says why a message is delivered or not.
type Reason string

// The reasons that reservations give, in the order they are tried.
const (
	ReasonUnreserved Reason = "unreserved"
	ReasonNoPurpose  Reason = "no_purpose"
	ReasonProhibited Reason = "prohibited"
	ReasonAllowed    Reason = "allowed"
	ReasonNotAllowed Reason = "not_allowed"
)

// The reasons that concern the subscriber and not the topic.
const (
	ReasonNotAuthorized Reason = "not_authorized" // its roles do not grant the topic or the purpose
	ReasonPaused        Reason = "paused"         // in subscribe mode, another topic of its filter is denied
)

// Verdict is the decision for one topic and one access purpose.
type Verdict struct {
	Allowed bool   `json:"allowed"`
	Reason  Reason `json:"reason"`
}

// Consent is the allowed and prohibited purposes of all reservations on a topic at one moment, extended by what the
// purpose hierarchy puts under them. It needs no snapshot to decide, so a stored message
// keeps the Consent it was published under. It is immutable, and decides from
// its exported fields alone.
type Consent struct {
	Reserved bool      `json:"reserved,omitempty"`
	Strict   bool      `json:"strict,omitempty"`   // deny if not Reserved
	Allow    []Purpose `json:"allow,omitempty"`    // these and all that extend their paths
	Prohibit []Purpose `json:"prohibit,omitempty"` // likewise
	Shielded []Purpose `json:"shielded,omitempty"` // every prefix of these is prohibited

	// stamp tells equal lists given at different revisions apart.
	stamp uint64
	// No reservation behind c expires in [from, until), in Unix microseconds.
	from, until int64
}

// Decide is the decision: everything that allows or denies a purpose ends here.
func (c *Consent) Decide(purpose Purpose) Verdict {
	switch {
	case !c.Reserved:
		return Verdict{!c.Strict, ReasonUnreserved}
	case purpose == "":
		return Verdict{false, ReasonNoPurpose}
	case purpose.withinAny(c.Prohibit) || c.shields(purpose):
		return Verdict{false, ReasonProhibited}
	case purpose.withinAny(c.Allow):
		return Verdict{true, ReasonAllowed}
	}
	return Verdict{false, ReasonNotAllowed}
}

func (c *Consent) shields(purpose Purpose) bool {
	for _, p := range c.Shielded {
		if p.within(purpose) {
			return true
		}
	}
	return false
}

// HoldsAt reports whether the snapshot that gave c would give the same at now,
// that is, whether no reservation behind it has expired since.
func (c *Consent) HoldsAt(now time.Time) bool {
	at := now.UnixMicro()
	return c.from <= at && at < c.until
}

// Same reports whether c and other come from the same reservations and decide alike.
func (c *Consent) Same(other *Consent) bool {
	return c == other || c != nil && other != nil && c.stamp == other.stamp && c.Strict == other.Strict &&
		c.DecidesLike(other)
}

// DecidesLike reports whether c and other have the same terms, wherever those come from.
func (c *Consent) DecidesLike(other *Consent) bool {
	return c == other || c.Reserved == other.Reserved && slices.Equal(c.Allow, other.Allow) &&
		slices.Equal(c.Prohibit, other.Prohibit) && slices.Equal(c.Shielded, other.Shielded)
}

// Stamp returns a number that stays the same for a topic while its reservations and withdrawals do. It is never 0.
func (c *Consent) Stamp() uint64 { return c.stamp + 1 }

// Consent returns what the reservations on topic amount to at now.
func (s *Snapshot) Consent(topic string, now time.Time) *Consent {
	cached, slot := s.lookup(topic, now)
	switch {
	case cached != nil:
		return cached
	case slot != nil || s.cache == nil:
		return s.remember(slot, topic, now)
	}
	var (
		matches                   [8]*entry
		allow, prohibit, shielded [12]Purpose
	)
	c := s.combine(Consent{Allow: allow[:0], Prohibit: prohibit[:0], Shielded: shielded[:0]},
		s.index.match(topic, matches[:0]), now.UnixMicro())
	return s.cache.share(&c)
}

// Decide says whether a message on topic may be delivered for purpose at now.
// It allocates only to admit a recurring topic to the cache, or outside the
// cache if more reservations or purposes match than decideUncached has room for.
func (s *Snapshot) Decide(topic string, purpose Purpose, now time.Time) Verdict {
	cached, slot := s.lookup(topic, now)
	switch {
	case cached != nil:
		return cached.Decide(purpose)
	case slot != nil:
		return s.remember(slot, topic, now).Decide(purpose)
	}
	return s.decideUncached(topic, purpose, now.UnixMicro())
}

// Narrowing returns the Consent that t amounts to on its own, for one message.
func (s *Snapshot) Narrowing(t Terms) *Consent {
	c := s.combine(Consent{}, []*entry{{terms: &sharedTerms{Terms: t}, expires: never}}, 0)
	return &c
}

func (s *Snapshot) remember(slot *cacheSlot, topic string, now time.Time) *Consent {
	var room [8]*entry
	known := &cacheEntry{topic: topic}
	known.epoch.Store(uint64(s.consentEpoch))
	known.consent = s.combine(Consent{}, s.index.match(topic, room[:0]), now.UnixMicro())
	if slot != nil {
		slot.entry.Store(known)
	}
	return &known.consent
}

func (s *Snapshot) decideUncached(topic string, purpose Purpose, at int64) Verdict {
	var (
		matches                   [8]*entry
		allow, prohibit, shielded [12]Purpose
	)
	c := s.combine(Consent{Allow: allow[:0], Prohibit: prohibit[:0], Shielded: shielded[:0]},
		s.index.match(topic, matches[:0]), at)
	return c.Decide(purpose)
}

// combine adds up entries into c. It appends to the empty lists of c, so that a caller can supply their memory.
func (s *Snapshot) combine(c Consent, entries []*entry, at int64) Consent {
	h := s.policy.Hierarchy
	c.Reserved, c.Strict, c.from, c.until = len(entries) > 0, s.settings.Strict, math.MinInt64, never
	for _, e := range entries {
		var prohibited [2][]Purpose
		if e.terms != nil {
			prohibited[0], c.stamp = e.terms.Prohibit, c.stamp+e.reservedAt()
			if at < e.expires {
				c.Allow, c.until = h.expand(c.Allow, e.terms.Allow), min(c.until, e.expires)
			} else {
				c.from = max(c.from, e.expires)
			}
		}
		if e.withdrawal != nil {
			prohibited[1], c.stamp = e.withdrawal.Purposes, c.stamp+e.withdrawal.Revision
		}
		for _, list := range prohibited {
			c.Prohibit = h.expand(c.Prohibit, list)
			if s.settings.ProhibitAncestors {
				c.Shielded = h.expandUp(c.Shielded, list)
			}
		}
	}
	return c
}
