package impact

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/policies"
)

// The search is exact, for the reason that Snapshot.Reach is. A topic that one
// snapshot sends and the other does not is matched by at most one reservation
// and one grant that the first needs, and one reservation that the second needs.
// The least specific topic of the same length that those three match is matched
// by no others than it, and so differs in the same way.

// Impact is what happens to one subscription.
type Impact = restapi.Impact

// side is one snapshot, with the withdrawals that it has no index for.
type side struct {
	*policies.Snapshot
	withdrawn []policies.Filter
}

func sideOf(s *policies.Snapshot) *side {
	x := &side{Snapshot: s}
	if s.Counts().Withdrawals > 0 {
		for w := range s.Withdrawals() {
			x.withdrawn = append(x.withdrawn, w.Filter)
		}
	}
	return x
}

// view is one subscription under one snapshot.
type view struct {
	*side
	now     time.Time
	purpose policies.Purpose
	rights  *policies.Rights
	reach   policies.Reach
	grants  []policies.Filter // at least those that bear on the subscription
}

// Between returns the subscriptions of clients that gain or lose a topic, by
// client. Unless within is nil, the snapshots differ only in reservations and
// withdrawals on those filters. If ctx ends, the result is incomplete.
func Between(
	ctx context.Context, before, after *policies.Snapshot, within []policies.Filter, clients []policies.Client,
	now time.Time,
) []Impact {
	impacts, old, next := []Impact{}, sideOf(before), sideOf(after)
	for i := range clients {
		client := &clients[i]
		for _, sub := range client.Subscriptions {
			regions := []policies.Filter{sub.Filter}
			if within != nil {
				regions = slices.Collect(narrowed(sub.Filter, slices.Values(within)))[1:]
			}
			if len(regions) == 0 || ctx.Err() != nil {
				continue
			}
			was, will := old.view(client, sub, now), next.view(client, sub, now)
			if was.reach == policies.ReachNone || will.reach == policies.ReachNone {
				regions = []policies.Filter{sub.Filter} // a pause reaches beyond the change
			}
			x := Impact{
				Client: client.ID, Principal: client.Identity.Principal, Filter: sub.Filter, Group: sub.Group,
				Purpose: cmp.Or(will.purpose, was.purpose), Before: was.reach, After: will.reach,
			}
			x.LostTopic, x.Loses = was.sendsAlone(ctx, will, regions)
			x.GainedTopic, x.Gains = will.sendsAlone(ctx, was, regions)
			if x.Loses || x.Gains {
				impacts = append(impacts, x)
			}
		}
	}
	slices.SortFunc(impacts, func(a, b Impact) int {
		return cmp.Or(cmp.Compare(a.Client, b.Client), cmp.Compare(a.Filter, b.Filter), cmp.Compare(a.Group, b.Group))
	})
	return impacts
}

func (s *side) view(client *policies.Client, sub policies.Subscription, now time.Time) *view {
	id := client.Identity
	v := &view{
		side: s, now: now, purpose: sub.Purpose, rights: s.Rights(id, client.ID), reach: s.ReachOf(client, sub, now),
	}
	if sub.Plain {
		v.purpose = s.PresubscribedPurpose(id.Principal, client.ID, sub.Filter)
	}
	if v.rights.MaySubscribe(sub.Filter) {
		return v
	}
	stored, _ := s.Principal(id.Principal)
	bind := strings.NewReplacer("{username}", id.Principal, "{clientid}", client.ID)
	for _, role := range slices.Concat(stored.Roles, id.Roles) {
		for _, grant := range s.Policy().Roles[role].Subscribe {
			v.grants = append(v.grants, policies.Filter(bind.Replace(grant)))
		}
	}
	return v
}

func (v *view) sends(topic string) bool {
	return v.reach != policies.ReachNone && v.rights.MayReceive(topic, v.purpose) &&
		v.Decide(topic, v.purpose, v.now).Allowed
}

// sendsAlone looks in regions for a topic that v sends and other does not.
func (v *view) sendsAlone(ctx context.Context, other *view, regions []policies.Filter) (string, bool) {
	if v.reach == policies.ReachNone || other.reach == policies.ReachAll {
		return "", false
	}
	for _, region := range regions {
		depth := max(v.depth(region), other.depth(region))
		for part := range v.parts(other, region) {
			if ctx.Err() != nil {
				return "", false
			}
			for topic := range examples(part, depth) {
				if v.sends(topic) && !other.sends(topic) {
					return topic, true
				}
			}
		}
	}
	return "", false
}

func (v *view) parts(other *view, region policies.Filter) iter.Seq[policies.Filter] {
	return func(yield func(policies.Filter) bool) {
		for granted := range narrowed(region, slices.Values(v.grants)) {
			for mine := range narrowed(granted, v.filters(granted)) {
				for theirs := range narrowed(mine, other.filters(mine)) {
					if !yield(theirs) {
						return
					}
				}
			}
		}
	}
}

// filters yields at least the filters of the reservations and withdrawals that share a topic with region.
func (s *side) filters(region policies.Filter) iter.Seq[policies.Filter] {
	return func(yield func(policies.Filter) bool) {
		for r := range s.Overlapping(region) {
			if !yield(r.Filter) {
				return
			}
		}
		slices.Values(s.withdrawn)(yield)
	}
}

// depth returns the levels of the longest filter that bears on region.
func (v *view) depth(region policies.Filter) (most int) {
	for _, filters := range []iter.Seq[policies.Filter]{v.filters(region), slices.Values(v.grants)} {
		for filter := range filters {
			most = max(most, strings.Count(string(filter), "/")+1)
		}
	}
	return most
}

// narrowed yields region, and then what it shares with each of filters.
func narrowed(region policies.Filter, filters iter.Seq[policies.Filter]) iter.Seq[policies.Filter] {
	return func(yield func(policies.Filter) bool) {
		if !yield(region) {
			return
		}
		for filter := range filters {
			if both, ok := region.Intersect(filter); ok && !yield(both) {
				return
			}
		}
	}
}

// examples yields the least specific topic of filter at each length up to one past depth.
func examples(filter policies.Filter, depth int) iter.Seq[string] {
	return func(yield func(string) bool) {
		if filter == "#" || filter == "/#" { // no topic is empty
			filter = filter[:len(filter)-1] + "+/#"
		}
		topic, open := strings.CutSuffix(string(filter), "/#")
		for yield(topic) && open && strings.Count(topic, "/") < depth {
			topic += "/+"
		}
	}
}
