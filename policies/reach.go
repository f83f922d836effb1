package policies

import (
	"iter"
	"strings"
	"time"
)

// "Any topic" and "every topic" of a filter are decided exactly, on a few
// examples. Take the part of the filter that one reservation matches, and leave
// each wildcard level as "+", a name that no reservation spells out. Whatever
// matches that example matches all topics of its length in that part, so no
// topic there is matched by fewer reservations. A topic is denied or allowed
// because one reservation matches it and some others do not; hence if there is
// such a topic, that reservation's example of the same length is one too.
// Lengths past the deepest reservation are all alike.

// Example is a topic of some filter with its verdict. A level "+" in Topic
// stands for any name that no reservation spells out.
type Example struct {
	Topic string `json:"topic"`
	Verdict
}

// Reach says how many of a filter's topics are allowed.
type Reach string

// The degrees of Reach.
const (
	ReachAll  Reach = "all"
	ReachSome Reach = "some"
	ReachNone Reach = "none"
)

// Reach says whether all, some or none of the topics of filter are allowed for purpose.
func (s *Snapshot) Reach(filter Filter, purpose Purpose, now time.Time) Reach {
	if _, denied := s.AnyDenied(filter, purpose, now); !denied {
		return ReachAll
	}
	if _, allowed := s.AnyAllowed(filter, purpose, now); allowed {
		return ReachSome
	}
	return ReachNone
}

// AnyDenied returns a topic of filter that is denied for purpose, if there is one.
func (s *Snapshot) AnyDenied(filter Filter, purpose Purpose, now time.Time) (Example, bool) {
	return s.find(filter, purpose, now.UnixMicro(), false)
}

// AnyAllowed returns a topic of filter that is allowed for purpose, if there is one.
// If there is none, it returns a denied one.
func (s *Snapshot) AnyAllowed(filter Filter, purpose Purpose, now time.Time) (Example, bool) {
	return s.find(filter, purpose, now.UnixMicro(), true)
}

// Admit says whether the mode lets a subscription to filter be made for
// purpose. If not, the Example is a denied topic that shows why.
func (s *Snapshot) Admit(filter Filter, purpose Purpose, now time.Time) (Example, bool) {
	switch s.settings.Mode {
	case ModePublish:
		return Example{}, true
	case ModeSubscribe:
		example, denied := s.AnyDenied(filter, purpose, now)
		return example, !denied
	default:
		return s.AnyAllowed(filter, purpose, now)
	}
}

// NextExpiry returns the first time after now at which a reservation that
// shares a topic with filter expires, or the zero time.
func (s *Snapshot) NextExpiry(filter Filter, now time.Time) time.Time {
	at, first := now.UnixMicro(), int64(never)
	for e := range s.index.overlap(filter) {
		if e.expires > at {
			first = min(first, e.expires)
		}
	}
	if first == never {
		return time.Time{}
	}
	return time.UnixMicro(first)
}

// find looks for an example whose verdict is wanted. Failing that it returns the first it tried.
func (s *Snapshot) find(filter Filter, purpose Purpose, at int64, wanted bool) (Example, bool) {
	var first Example
	for part := range s.parts(filter, purpose, at, wanted) {
		for topic := range s.examples(part) {
			example := Example{topic, s.decideUncached(topic, purpose, at)}
			if example.Allowed == wanted {
				return example, true
			}
			if first.Topic == "" {
				first = example
			}
		}
	}
	return first, false
}

// parts yields filter, then its share of each reservation that on its own gives the wanted verdict.
func (s *Snapshot) parts(filter Filter, purpose Purpose, at int64, wanted bool) iter.Seq[Filter] {
	return func(yield func(Filter) bool) {
		if !yield(filter) || !strings.ContainsAny(string(filter), "#+") {
			return
		}
		var alone Consent
		s.index.candidates(filter, func(e *entry) bool {
			alone = s.combine(Consent{Allow: alone.Allow[:0], Prohibit: alone.Prohibit[:0],
				Shielded: alone.Shielded[:0]}, []*entry{e}, at)
			if alone.Decide(purpose).Allowed != wanted {
				return true
			}
			part, shared := filter.Intersect(e.filter)
			return !shared || yield(part)
		})
	}
}

// examples yields the least specific topic of filter at each length that matters.
func (s *Snapshot) examples(filter Filter) iter.Seq[string] {
	return func(yield func(string) bool) {
		topic, open := strings.CutSuffix(string(filter.canonical()), "/#")
		for yield(topic) && open && levelCount(topic) <= s.depth {
			topic += "/+"
		}
	}
}
