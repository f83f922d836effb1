package policies

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

// Effect says what one matching reservation does to an access purpose.
type Effect string

// The effects.
const (
	EffectAllows    Effect = "allows"
	EffectProhibits Effect = "prohibits"
	EffectNone      Effect = "none"
)

// Match is a reservation or a withdrawal that matches a topic.
type Match struct {
	Reservation
	Withdrawal bool   `json:"withdrawal,omitempty"`
	Expired    bool   `json:"expired,omitempty"`
	Effect     Effect `json:"effect"`
}

// Explanation is a verdict with all that led to it.
type Explanation struct {
	Verdict
	Revision     uint64  `json:"revision"`
	Reservations []Match `json:"reservations"`
	Detail       string  `json:"detail"` // one sentence for a person
	// Warnings name topics that were probably meant instead. The control plane adds them.
	Warnings []string `json:"warnings,omitempty"`
}

// Explain is Decide, with the reservations that match and a sentence.
func (s *Snapshot) Explain(topic string, purpose Purpose, now time.Time) Explanation {
	at := now.UnixMicro()
	x := Explanation{Verdict: s.decideUncached(topic, purpose, at), Revision: s.revision, Reservations: []Match{}}
	entries := s.index.match(topic, nil)
	slices.SortFunc(entries, func(a, b *entry) int { return cmp.Compare(a.filter, b.filter) })
	for _, e := range entries {
		if e.terms != nil {
			effect := s.effect(&entry{terms: e.terms, expires: e.expires}, purpose, at)
			x.Reservations = append(x.Reservations, Match{
				Reservation: e.reservation(), Expired: at >= e.expires, Effect: effect,
			})
		}
		if w := e.withdrawal; w != nil {
			as := Reservation{
				Filter: w.Filter, Terms: Terms{Allow: []Purpose{}, Prohibit: w.Purposes}, Note: w.Note,
				Revision: w.Revision,
			}
			x.Reservations = append(x.Reservations, Match{
				Reservation: as, Withdrawal: true, Effect: s.effect(&entry{withdrawal: w}, purpose, at),
			})
		}
	}
	x.Detail = x.sentence(topic, purpose)
	return x
}

func (s *Snapshot) effect(e *entry, purpose Purpose, at int64) Effect {
	alone := s.combine(Consent{}, []*entry{e}, at)
	switch alone.Decide(purpose).Reason {
	case ReasonAllowed:
		return EffectAllows
	case ReasonProhibited:
		return EffectProhibits
	default:
		return EffectNone
	}
}

func (x *Explanation) sentence(topic string, purpose Purpose) string {
	first := func(is func(Match) bool) string {
		i := slices.IndexFunc(x.Reservations, is)
		switch {
		case i < 0:
			return ""
		case x.Reservations[i].Withdrawal:
			return "the withdrawal on " + quote(x.Reservations[i].Filter)
		}
		return "the reservation on " + quote(x.Reservations[i].Filter)
	}
	switch x.Reason {
	case ReasonUnreserved:
		if x.Allowed {
			return fmt.Sprintf("no reservation matches %s, so it is delivered for any purpose or none", quote(topic))
		}
		return fmt.Sprintf("no reservation matches %s, and in strict mode only reserved topics are delivered",
			quote(topic))
	case ReasonNoPurpose:
		return fmt.Sprintf("%s is under %s, and the subscription names no purpose", quote(topic),
			first(func(Match) bool { return true }))
	case ReasonProhibited:
		return fmt.Sprintf("%s prohibits %s", first(func(m Match) bool { return m.Effect == EffectProhibits }),
			quote(purpose))
	case ReasonAllowed:
		return fmt.Sprintf("%s allows %s", first(func(m Match) bool { return m.Effect == EffectAllows }),
			quote(purpose))
	default:
		sentence := fmt.Sprintf("no reservation that matches %s allows %s", quote(topic), quote(purpose))
		if expired := first(func(m Match) bool { return m.Expired }); expired != "" {
			sentence += "; " + expired + " has expired"
		}
		return sentence
	}
}
