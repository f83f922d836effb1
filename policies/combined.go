package policies

import (
	"maps"
	"slices"
	"time"
)

// Combined returns the union of the reservations and withdrawals that cover all of filter.
func (s *Snapshot) Combined(filter Filter, now time.Time) Terms {
	return s.sum(s.covering(filter), now.UnixMicro())
}

// Affected returns what holds for every reserved topic of filter: all that is
// prohibited on any of them, and the purposes that each of them allows.
func (s *Snapshot) Affected(filter Filter, now time.Time) Terms {
	var (
		entries    []*entry
		allowances []Change // prohibitions are reported on their own
	)
	for e := range s.index.overlap(filter) {
		allowance := Change{Kind: Reserve, Filter: e.filter}
		if e.terms != nil && now.UnixMicro() < e.expires {
			allowance.Allow = e.terms.Allow
		}
		entries, allowances = append(entries, e), append(allowances, allowance)
	}
	lenient := NewSnapshot(Options{NoCache: true}).Apply(0, append(allowances, Change{
		Kind: SetPolicy, Policy: s.policy,
	})...)
	terms := s.sum(entries, now.UnixMicro())
	terms.Allow = slices.DeleteFunc(terms.Allow, func(p Purpose) bool {
		_, denied := lenient.AnyDenied(filter, p, now)
		return denied
	})
	return terms
}

// covering returns the entries that match every topic of filter.
func (s *Snapshot) covering(filter Filter) []*entry {
	for topic := range s.examples(filter) {
		return slices.DeleteFunc(s.index.match(topic, nil), func(e *entry) bool { return !e.filter.Covers(filter) })
	}
	return nil
}

func (s *Snapshot) sum(entries []*entry, at int64) Terms {
	allow, prohibit := map[Purpose]bool{}, map[Purpose]bool{}
	add := func(set map[Purpose]bool, list []Purpose) {
		for _, p := range list {
			set[p] = true
		}
	}
	for _, e := range entries {
		if e.terms != nil {
			add(prohibit, e.terms.Prohibit)
			if at < e.expires {
				add(allow, e.terms.Allow)
			}
		}
		if e.withdrawal != nil {
			add(prohibit, e.withdrawal.Purposes)
		}
	}
	sorted := func(set map[Purpose]bool) []Purpose { return append([]Purpose{}, slices.Sorted(maps.Keys(set))...) }
	return Terms{Allow: sorted(allow), Prohibit: sorted(prohibit)}
}
