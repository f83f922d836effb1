package engine

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/telos-mqtt/telos/broker/internal/topictree"
	"github.com/telos-mqtt/telos/policies"
)

// index finds subscriptions by topic.
type index struct {
	// version rises with each change, so that a publisher can reuse its last route without the lock.
	version atomic.Uint64

	mu   sync.RWMutex // guards tree, all that hangs from it, and subscription.position
	tree topictree.Tree[subscribers]
}

// subscribers are those on one filter.
type subscribers struct {
	own    []*subscription
	groups []*group
}

// group is the members of one shared subscription.
type group struct {
	subscriptionKey
	members atomic.Pointer[[]*subscription] // replaced, never changed
	turn    atomic.Uint64
}

// route is where one topic goes, as of one version of the index.
type route struct {
	topic   string
	version uint64
	subs    []*subscription // those of one session are adjacent
	groups  []*group

	// What the snapshot at revision says of the topic; consent is nil until it has been asked.
	revision uint64
	consent  *policies.Consent
}

func (x *index) add(sub *subscription) {
	x.mu.Lock()
	defer x.mu.Unlock()
	defer x.version.Add(1)
	at := x.tree.Get(string(sub.filter))
	if at == nil {
		at = &subscribers{}
		x.tree.Set(string(sub.filter), at)
	}
	if sub.group == "" {
		sub.position, at.own = len(at.own), append(at.own, sub)
		return
	}
	g := at.group(sub.group)
	if g == nil {
		g = &group{subscriptionKey: sub.subscriptionKey}
		g.members.Store(&[]*subscription{})
		at.groups = append(at.groups, g)
	}
	g.members.Store(new(append(slices.Clip(*g.members.Load()), sub)))
}

func (x *index) remove(sub *subscription) {
	x.mu.Lock()
	defer x.mu.Unlock()
	defer x.version.Add(1)
	at := x.tree.Get(string(sub.filter))
	if sub.group == "" {
		last := len(at.own) - 1
		at.own[sub.position] = at.own[last]
		at.own[sub.position].position = sub.position
		at.own = slices.Delete(at.own, last, last+1)
	} else {
		g := at.group(sub.group)
		rest := slices.DeleteFunc(slices.Clone(*g.members.Load()), func(o *subscription) bool { return o == sub })
		if g.members.Store(&rest); len(rest) == 0 {
			at.groups = slices.DeleteFunc(at.groups, func(o *group) bool { return o == g })
		}
	}
	if len(at.own) == 0 && len(at.groups) == 0 {
		x.tree.Set(string(sub.filter), nil)
	}
}

func (at *subscribers) group(name string) *group {
	if i := slices.IndexFunc(at.groups, func(g *group) bool { return g.group == name }); i >= 0 {
		return at.groups[i]
	}
	return nil
}

// groupOf returns the group under key, or nil if it has no members left.
func (x *index) groupOf(key subscriptionKey) *group {
	x.mu.RLock()
	defer x.mu.RUnlock()
	if at := x.tree.Get(string(key.filter)); at != nil {
		return at.group(key.group)
	}
	return nil
}

// resolve makes r the route of topic.
func (x *index) resolve(r *route, topic string) {
	if r.topic != topic {
		r.topic, r.consent = topic, nil
	} else if r.version == x.version.Load() {
		return
	}
	x.mu.RLock()
	defer x.mu.RUnlock()
	r.version, r.subs, r.groups = x.version.Load(), r.subs[:0], r.groups[:0]
	filters := 0
	x.tree.Match(topic, func(at *subscribers) {
		r.subs, r.groups, filters = append(r.subs, at.own...), append(r.groups, at.groups...), filters+1
	})
	if filters > 1 {
		slices.SortStableFunc(r.subs, func(a, b *subscription) int { return cmp.Compare(a.session.serial, b.session.serial) })
	}
}

// consentIn returns what the reservations on r's topic amount to in v.
func (r *route) consentIn(v *view) *policies.Consent {
	if r.consent == nil || r.revision != v.Revision() || !r.consent.HoldsAt(v.now) {
		r.revision, r.consent = v.Revision(), v.Consent(r.topic, v.now)
	}
	return r.consent
}

// overlapping returns the subscriptions that share a topic with filter, or all if it is "".
func (x *index) overlapping(filter policies.Filter) (found []*subscription) {
	collect := func(at *subscribers) {
		found = append(found, at.own...)
		for _, g := range at.groups {
			found = append(found, *g.members.Load()...)
		}
	}
	x.mu.RLock()
	defer x.mu.RUnlock()
	if filter == "" {
		x.tree.All(collect)
	} else {
		x.tree.Overlap(string(filter), collect)
	}
	return found
}
