package policies

import (
	"slices"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/policies/internal/pmap"
)

// Role is a set of grants. Its filters may hold {username} and {clientid}.
type Role struct {
	Publish      []string  `json:"publish,omitempty"`
	Subscribe    []string  `json:"subscribe,omitempty"`
	Reserve      []string  `json:"reserve,omitempty"`
	Presubscribe []string  `json:"presubscribe,omitempty"`
	Purposes     []Purpose `json:"purposes,omitempty"` // may be claimed, with all that is under them
	Admin        bool      `json:"admin,omitempty"`    // everything, settings included
}

// CheckGrant checks one filter of a Role.
func CheckGrant(grant string) error {
	bare := strings.NewReplacer("{username}", "x", "{clientid}", "x").Replace(grant)
	if strings.ContainsAny(bare, "{}") {
		return Refuse(Invalid, "grant %s: the only placeholders are {username} and {clientid}", quote(grant))
	}
	_, err := ParseFilter(grant)
	return err
}

// Rights are what one client may do: the union of its principal's roles.
type Rights struct {
	epoch                                     pmap.Edit
	known, open, admin                        bool
	publish, subscribe, reserve, presubscribe []Filter
	purposes                                  []Purpose
}

// Rights returns what id may do under a client id.
func (s *Snapshot) Rights(id Identity, client string) *Rights {
	r := &Rights{epoch: s.rightsEpoch}
	if id.Principal == "" {
		r.open = s.anonymous == AnonymousAlways || s.anonymous == AnonymousAtFirst && id.Local &&
			s.counts.Principals == 0
		r.known = r.open
		return r
	}
	stored, _ := s.Principal(id.Principal)
	if id.Since != 0 && id.Since != stored.Since {
		return r
	}
	r.known = true
	for _, name := range slices.Concat(stored.Roles, id.Roles) {
		role := s.policy.Roles[name]
		r.admin = r.admin || role.Admin
		r.publish = bindGrants(r.publish, role.Publish, id.Principal, client)
		r.subscribe = bindGrants(r.subscribe, role.Subscribe, id.Principal, client)
		r.reserve = bindGrants(r.reserve, role.Reserve, id.Principal, client)
		r.presubscribe = bindGrants(r.presubscribe, role.Presubscribe, id.Principal, client)
		r.purposes = s.policy.Hierarchy.expand(r.purposes, role.Purposes)
	}
	r.open = r.admin
	return r
}

// bindGrants fills in placeholders. A name that is not one plain level voids
// the grants that use it, so that no name can widen a filter.
func bindGrants(bound []Filter, grants []string, username, client string) []Filter {
	voids := func(grant, placeholder, name string) bool {
		return strings.Contains(grant, placeholder) &&
			(name == "" || strings.ContainsAny(name, "/+#") || name[0] == '$' && strings.HasPrefix(grant, placeholder))
	}
	for _, grant := range grants {
		if voids(grant, "{username}", username) || voids(grant, "{clientid}", client) {
			continue
		}
		if strings.Contains(grant, "{") {
			grant = strings.NewReplacer("{username}", username, "{clientid}", client).Replace(grant)
		}
		bound = append(bound, Filter(grant))
	}
	return bound
}

// HoldIn reports whether s would give the same Rights again.
func (r *Rights) HoldIn(s *Snapshot) bool { return r.epoch == s.rightsEpoch }

// MayConnect reports whether the principal still exists or, for an anonymous
// client, whether such clients are let in.
func (r *Rights) MayConnect() bool { return r.known }

// Admin reports whether settings may be changed.
func (r *Rights) Admin() bool { return r.admin }

// MayPublish reports whether topic may be published on.
func (r *Rights) MayPublish(topic string) bool { return r.open || anyMatches(r.publish, topic) }

// MayReceive reports whether topic may be received, and purpose claimed for it.
func (r *Rights) MayReceive(topic string, purpose Purpose) bool {
	return r.open || r.MayClaim(purpose) && anyMatches(r.subscribe, topic)
}

// MaySubscribe reports whether all of filter is inside one grant.
func (r *Rights) MaySubscribe(filter Filter) bool { return r.open || anyCovers(r.subscribe, filter) }

// MayReserve reports whether all of filter is inside one grant.
func (r *Rights) MayReserve(filter Filter) bool { return r.open || anyCovers(r.reserve, filter) }

// MayClaim reports whether purpose may be an access purpose. Claiming none needs no grant.
func (r *Rights) MayClaim(purpose Purpose) bool {
	return r.open || purpose == "" || purpose.withinAny(r.purposes)
}

// Authorize refuses a change that these Rights do not cover.
func (r *Rights) Authorize(c Change) error {
	switch c.Kind {
	case Reserve, Unreserve, Withdraw:
		if !r.MayReserve(c.Filter) {
			return Refuse(Forbidden, "no role grants reserving all of %s", quote(c.Filter))
		}
	case Presubscribe, Unpresubscribe:
		if !r.open && !anyCovers(r.presubscribe, c.Filter) {
			return Refuse(Forbidden, "no role grants presubscribing to all of %s", quote(c.Filter))
		}
		if !r.MayClaim(c.Purpose) {
			return Refuse(Forbidden, "no role grants the purpose %s", quote(c.Purpose))
		}
	default:
		if !r.admin {
			return Refuse(Forbidden, "only an admin may do this: use the REST API, or a role with \"admin\": true")
		}
	}
	return nil
}

// ExplainFor is Explain for one client, whose roles are tried first.
func (s *Snapshot) ExplainFor(id Identity, client, topic string, purpose Purpose, now time.Time) Explanation {
	x := s.Explain(topic, purpose, now)
	r := s.Rights(id, client)
	switch {
	case r.MayReceive(topic, purpose):
		return x
	case id.Principal == "":
		x.Detail = "anonymous clients have no rights here"
	case !r.MayClaim(purpose):
		x.Detail = "no role of " + quote(id.Principal) + " grants the purpose " + quote(purpose)
	default:
		x.Detail = "no role of " + quote(id.Principal) + " grants subscribing to " + quote(topic)
	}
	x.Verdict = Verdict{false, ReasonNotAuthorized}
	return x
}

func anyMatches(grants []Filter, topic string) bool {
	for _, grant := range grants {
		if grant.Matches(topic) {
			return true
		}
	}
	return false
}

func anyCovers(grants []Filter, filter Filter) bool {
	return slices.ContainsFunc(grants, func(grant Filter) bool { return grant.Covers(filter) })
}
