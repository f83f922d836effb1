package policies

import (
	"iter"

	"github.com/telos-mqtt/telos/policies/internal/pmap"
)

// Options are fixed for the life of a process.
type Options struct {
	Flat      bool // use the flat reference index, not the topic tree
	NoCache   bool
	Anonymous AnonymousAccess
}

// Snapshot is the whole policy at one revision. It is immutable, and so are
// the slices and maps that its methods return: callers must not change them.
type Snapshot struct {
	revision   uint64
	settings   Settings
	policy     *Policy
	index      index
	presubs    pmap.Map[pmap.Map[*Presubscription]] // by client, then filter
	principals pmap.Map[*Principal]
	counts     Counts
	depth      int // no filter in index has more levels

	// consentEpoch and rightsEpoch change whenever a Consent or a Rights may.
	consentEpoch, rightsEpoch pmap.Edit
	recent                    recentChanges

	anonymous AnonymousAccess
	cache     *cache // shared by all descendants of one NewSnapshot; nil if off
	pool      *termsPool
}

// Counts says how much a snapshot holds.
type Counts struct {
	Reservations     int `json:"reservations"`
	Withdrawals      int `json:"withdrawals"`
	Presubscriptions int `json:"presubscriptions"`
	Principals       int `json:"principals"`
}

// NewSnapshot returns revision 0: nothing reserved or declared, default settings.
func NewSnapshot(options Options) *Snapshot {
	epoch := pmap.NewEdit()
	s := &Snapshot{
		settings:     DefaultSettings(),
		policy:       &Policy{Hierarchy: &Hierarchy{}},
		index:        index{flat: options.Flat},
		consentEpoch: epoch,
		rightsEpoch:  epoch,
		anonymous:    options.Anonymous,
		pool:         &termsPool{},
	}
	if !options.NoCache {
		s.cache = newCache()
	}
	return s
}

// Revision returns the revision of the last change applied.
func (s *Snapshot) Revision() uint64 { return s.revision }

// Settings returns the settings in force.
func (s *Snapshot) Settings() Settings { return s.settings }

// Policy returns the purposes and roles in force.
func (s *Snapshot) Policy() *Policy { return s.policy }

// Counts returns how much s holds.
func (s *Snapshot) Counts() Counts { return s.counts }

// Reservation returns the reservation on exactly this filter.
func (s *Snapshot) Reservation(filter Filter) (Reservation, bool) {
	if e := s.index.get(filter); e != nil && e.terms != nil {
		return e.reservation(), true
	}
	return Reservation{}, false
}

// Withdrawal returns the withdrawal on exactly this filter.
func (s *Snapshot) Withdrawal(filter Filter) (Withdrawal, bool) {
	if e := s.index.get(filter); e != nil && e.withdrawal != nil {
		return *e.withdrawal, true
	}
	return Withdrawal{}, false
}

// Reservations yields every reservation, in no stated order.
func (s *Snapshot) Reservations() iter.Seq[Reservation] {
	return func(yield func(Reservation) bool) {
		s.index.candidates("#", func(e *entry) bool { return e.terms == nil || yield(e.reservation()) })
	}
}

// Overlapping yields the reservations that share a topic with filter, in no stated order.
func (s *Snapshot) Overlapping(filter Filter) iter.Seq[Reservation] {
	return func(yield func(Reservation) bool) {
		for e := range s.index.overlap(filter) {
			if e.terms != nil && !yield(e.reservation()) {
				return
			}
		}
	}
}

// Withdrawals yields every withdrawal, in no stated order.
func (s *Snapshot) Withdrawals() iter.Seq[Withdrawal] {
	return func(yield func(Withdrawal) bool) {
		s.index.candidates("#", func(e *entry) bool { return e.withdrawal == nil || yield(*e.withdrawal) })
	}
}

// Presubscription returns the presubscription of a client id on exactly this filter.
func (s *Snapshot) Presubscription(client string, filter Filter) (Presubscription, bool) {
	byFilter, _ := s.presubs.Get(client)
	if p, ok := byFilter.Get(string(filter)); ok {
		return *p, true
	}
	return Presubscription{}, false
}

// Presubscriptions yields every presubscription, in no stated order.
func (s *Snapshot) Presubscriptions() iter.Seq[Presubscription] {
	return func(yield func(Presubscription) bool) {
		for _, byFilter := range s.presubs.All {
			for _, p := range byFilter.All {
				if !yield(*p) {
					return
				}
			}
		}
	}
}

// PresubscriptionsOf yields the presubscriptions of a client id, in no stated order.
func (s *Snapshot) PresubscriptionsOf(client string) iter.Seq[Presubscription] {
	return func(yield func(Presubscription) bool) {
		byFilter, _ := s.presubs.Get(client)
		byFilter.All(func(_ string, p *Presubscription) bool { return yield(*p) })
	}
}

// PresubscribedPurpose returns the purpose of a plain subscription that
// principal holds under a client id, or "".
func (s *Snapshot) PresubscribedPurpose(principal, client string, filter Filter) Purpose {
	if p, ok := s.Presubscription(client, filter); ok && (p.Principal == "" || p.Principal == principal) {
		return p.Purpose
	}
	return ""
}

// Principal returns the principal of that name.
func (s *Snapshot) Principal(name string) (Principal, bool) {
	if p, ok := s.principals.Get(name); ok {
		return *p, true
	}
	return Principal{}, false
}

// Principals yields every principal, in no stated order.
func (s *Snapshot) Principals() iter.Seq[Principal] {
	return func(yield func(Principal) bool) {
		s.principals.All(func(_ string, p *Principal) bool { return yield(*p) })
	}
}
