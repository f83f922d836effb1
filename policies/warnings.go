package policies

import (
	"fmt"
	"slices"
	"time"
)

// Undeclared returns a warning for each of purposes that the policy does not declare.
func (s *Snapshot) Undeclared(purposes ...Purpose) []string {
	// Finding the nearest purpose reads the whole hierarchy.
	const mostSuggestions = 8
	var warnings []string
	h := s.policy.Hierarchy
	for _, p := range purposes {
		if p == "" || p == AnyPurpose || h.Declares(p) {
			continue
		}
		warning := fmt.Sprintf("purpose %s is not declared in the policy", quote(p))
		if len(warnings) < mostSuggestions {
			warning += h.suggest(p)
		}
		warnings = append(warnings, warning)
	}
	return warnings
}

// Warnings lists what the author of c may not expect. s is the snapshot with c applied.
func (s *Snapshot) Warnings(c Change, now time.Time) []string {
	switch c.Kind {
	case Reserve:
		warnings := s.Undeclared(slices.Concat(c.Allow, c.Prohibit)...)
		if !c.ExpiresAt.IsZero() && !c.ExpiresAt.After(now) {
			warnings = append(warnings, "expires_at is in the past, so this reservation allows nothing")
		}
		if s.standsAlone(c.Filter) {
			return warnings
		}
		return slices.Concat(warnings, s.stillWithdrawn(c), s.stillAllowed(c, now.UnixMicro()))
	case Withdraw:
		warnings := s.Undeclared(c.Purposes...)
		if !slices.ContainsFunc(s.covering(c.Filter), func(e *entry) bool { return e.terms != nil }) {
			warnings = append(warnings, fmt.Sprintf(
				"no reservation covers %s, so on its unreserved topics this withdrawal shuts out all other "+
					"purposes too", quote(c.Filter)))
		}
		return warnings
	case Presubscribe:
		return s.Undeclared(c.Purpose)
	case PutPrincipal:
		var warnings []string
		for _, role := range c.Roles {
			if _, ok := s.policy.Roles[role]; !ok {
				warnings = append(warnings, fmt.Sprintf("role %s is not in the policy, so it grants nothing",
					quote(role)))
			}
		}
		return warnings
	default:
		return nil
	}
}

// standsAlone reports whether nothing but the reservation on filter bears on its topics, as with most of a fleet's.
func (s *Snapshot) standsAlone(filter Filter) bool {
	alone := true
	s.index.candidates(filter, func(e *entry) bool {
		alone = e.filter == filter && e.withdrawal == nil
		return alone
	})
	return alone
}

func (s *Snapshot) stillWithdrawn(c Change) (warnings []string) {
	h := s.policy.Hierarchy
	for _, e := range s.covering(c.Filter) {
		if e.withdrawal == nil {
			continue
		}
		meant := slices.DeleteFunc(slices.Clone(e.withdrawal.Purposes), func(p Purpose) bool {
			return !slices.ContainsFunc(c.Allow, func(a Purpose) bool { return h.Under(p, a) || h.Under(a, p) })
		})
		if len(meant) > 0 {
			warnings = append(warnings, fmt.Sprintf("the withdrawal on %s still prohibits %s until it is lifted",
				quote(e.filter), joinPurposes(meant)))
		}
	}
	return warnings
}

// stillAllowed warns of purposes that c leaves out but a broader reservation still allows.
func (s *Snapshot) stillAllowed(c Change, at int64) (warnings []string) {
	// Every reservation that covers c's filter is found. Of those that merely overlap it only some are looked at, so
	// that a write on "#" stays cheap.
	const mostCrossing = 256
	broader, tried := s.covering(c.Filter), 0
	for e := range s.index.overlap(c.Filter) {
		tried++
		if tried > mostCrossing {
			break
		}
		if !e.filter.Covers(c.Filter) && !c.Filter.Covers(e.filter) {
			broader = append(broader, e)
		}
	}
	own := s.policy.Hierarchy.expand(nil, c.Allow)
	for _, e := range broader {
		if e.terms == nil || e.filter == c.Filter || at >= e.expires {
			continue
		}
		both, _ := c.Filter.Intersect(e.filter)
		omitted := slices.DeleteFunc(slices.Clone(e.terms.Allow), func(p Purpose) bool {
			// Ask about a child of p, because ProhibitAncestors may deny p itself while the purposes under it stay
			// allowed.
			return p.withinAny(own) || !s.allowsAnExample(both, p+"/+", at)
		})
		if len(omitted) > 0 {
			warnings = append(warnings, fmt.Sprintf(
				"the broader reservation on %s still allows %s here; allowances add up, so prohibit what must not flow",
				quote(e.filter), joinPurposes(omitted)))
		}
	}
	slices.Sort(warnings)
	return warnings
}

func (s *Snapshot) allowsAnExample(filter Filter, purpose Purpose, at int64) bool {
	for topic := range s.examples(filter) {
		if s.decideUncached(topic, purpose, at).Allowed {
			return true
		}
	}
	return false
}
