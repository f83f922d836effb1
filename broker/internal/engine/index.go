package engine

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/topictree"
	"github.com/telos-mqtt/telos/policies"
)

// index finds subscriptions by topic.
type index struct {
	// version rises with each change, so that a publisher can reuse its last route without the lock.
	version atomic.Uint64

	mu   sync.RWMutex // guards tree, all that it holds, and subscription.position
	tree topictree.Tree[subscribers]
}

// subscribers are those on one filter.
type subscribers struct {
	unshared []*subscription
	groups   []*Group
}

// Group is this node's members of one shared subscription.
type Group struct {
	Key        gate.SubscriptionKey
	members    atomic.Pointer[[]*subscription] // the slice is replaced, and never changed
	nextMember atomic.Uint64                   // modulo the size, the member that was asked first last time
	backlog    atomic.Pointer[groupBacklog]    // nil until a message has had to wait
}

func newGroup(key gate.SubscriptionKey) *Group {
	g := &Group{Key: key}
	g.members.Store(&[]*subscription{})
	return g
}

// Size returns how many members g has. A nil Group has none.
func (g *Group) Size() int {
	if g == nil {
		return 0
	}
	return len(*g.members.Load())
}

// Route is where one topic goes on this node, as of one version of the index. The zero Route is ready for use.
type Route struct {
	topic   string
	version uint64
	subs    []*subscription // those of one session are adjacent
	Groups  []*Group

	// What the snapshot at revision says of the topic; consent is nil until it has been asked.
	revision uint64
	consent  *policies.Consent
}

func (x *index) add(sub *subscription) {
	x.mu.Lock()
	defer x.mu.Unlock()
	defer x.version.Add(1)
	at := x.tree.Get(string(sub.Filter))
	if at == nil {
		at = &subscribers{}
		x.tree.Set(string(sub.Filter), at)
	}
	if sub.Group == "" {
		sub.position, at.unshared = len(at.unshared), append(at.unshared, sub)
		return
	}
	g := at.group(sub.Group)
	if g == nil {
		g = newGroup(sub.SubscriptionKey)
		at.groups = append(at.groups, g)
	}
	sub.group = g
	g.members.Store(new(append(slices.Clip(*g.members.Load()), sub)))
}

func (x *index) remove(sub *subscription) {
	x.mu.Lock()
	defer x.mu.Unlock()
	defer x.version.Add(1)
	at := x.tree.Get(string(sub.Filter))
	if sub.Group == "" {
		last := len(at.unshared) - 1
		at.unshared[sub.position] = at.unshared[last]
		at.unshared[sub.position].position = sub.position
		at.unshared = slices.Delete(at.unshared, last, last+1)
	} else {
		g := at.group(sub.Group)
		rest := slices.DeleteFunc(slices.Clone(*g.members.Load()), func(o *subscription) bool { return o == sub })
		g.members.Store(&rest)
		if len(rest) == 0 {
			at.groups = slices.DeleteFunc(at.groups, func(o *Group) bool { return o == g })
		}
	}
	if len(at.unshared) == 0 && len(at.groups) == 0 {
		x.tree.Set(string(sub.Filter), nil)
	}
}

func (at *subscribers) group(name string) *Group {
	if i := slices.IndexFunc(at.groups, func(g *Group) bool { return g.Key.Group == name }); i >= 0 {
		return at.groups[i]
	}
	return nil
}

// Group returns the group under key, or nil if it has no members on this node.
func (e *Engine) Group(key gate.SubscriptionKey) *Group {
	x := &e.index
	x.mu.RLock()
	defer x.mu.RUnlock()
	if at := x.tree.Get(string(key.Filter)); at != nil {
		return at.group(key.Group)
	}
	return nil
}

// resolve makes r the route of topic.
func (x *index) resolve(r *Route, topic string) {
	if r.topic != topic {
		r.topic, r.consent = topic, nil
	} else if r.version == x.version.Load() {
		return
	}
	x.mu.RLock()
	defer x.mu.RUnlock()
	r.version, r.subs, r.Groups = x.version.Load(), r.subs[:0], r.Groups[:0]
	filters := 0
	x.tree.Match(topic, func(at *subscribers) {
		r.subs = append(r.subs, at.unshared...)
		r.Groups = append(r.Groups, at.groups...)
		filters++
	})
	if filters > 1 {
		slices.SortStableFunc(r.subs, func(a, b *subscription) int {
			return cmp.Compare(a.session.number, b.session.number)
		})
	}
}

// consentIn returns what the reservations on r's topic amount to in v.
func (r *Route) consentIn(v *gate.View) *policies.Consent {
	if r.consent == nil || r.revision != v.Revision() || !r.consent.HoldsAt(v.Now) {
		r.revision, r.consent = v.Revision(), v.Consent(r.topic, v.Now)
	}
	return r.consent
}

// overlapping returns the subscriptions that share a topic with filter, or all if it is "".
func (x *index) overlapping(filter policies.Filter) (found []*subscription) {
	collect := func(at *subscribers) {
		found = append(found, at.unshared...)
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
