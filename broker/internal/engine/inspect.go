package engine

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// Clients describes the sessions under a client id, or all of them for "", on
// every node that answers. They are sorted by id, and connected ones come first.
func (e *Engine) Clients(id string) []policies.Client {
	clients := e.describe(e.registry.matching(id))
	if e.cluster != nil {
		clients = append(clients, e.cluster.clientsElsewhere(id)...)
	}
	slices.SortFunc(clients, func(a, b policies.Client) int {
		return cmp.Or(cmp.Compare(a.ID, b.ID), cmp.Compare(bit(b.Connected), bit(a.Connected)), cmp.Compare(a.Identity.Principal, b.Identity.Principal))
	})
	return clients
}

func (e *Engine) describe(sessions []*session) []policies.Client {
	v := e.view()
	clients := make([]policies.Client, 0, len(sessions))
	for _, s := range sessions {
		s.locked(func() {
			if !s.ended {
				clients = append(clients, s.describe(&v))
			}
		})
	}
	return clients
}

func (s *session) describe(v *view) policies.Client {
	c := policies.Client{
		ID: s.id, Identity: s.identity, Persistent: s.expiry > 0, Since: s.since.UTC(),
		Queued: s.outbox.length(), Subscriptions: []policies.Subscription{},
	}
	if cluster := s.engine.cluster; cluster != nil {
		c.Node = cluster.self.Name
	}
	if s.client != nil {
		c.Connected, c.Protocol, c.Address = true, s.client.dialect.Version.String(), s.client.conn.Remote().String()
	}
	for _, count := range s.drops {
		c.Dropped += count
	}
	for _, sub := range s.subs {
		if sub.indexed {
			c.Subscriptions = append(c.Subscriptions, policies.Subscription{
				Filter: sub.filter, Group: sub.group, QoS: sub.QoS,
				Purpose: s.purposeOf(sub, v), Plain: sub.claimed == "", Paused: s.isPaused(sub, v.now),
			})
		}
	}
	slices.SortFunc(c.Subscriptions, func(a, b policies.Subscription) int {
		return cmp.Or(cmp.Compare(a.Filter, b.Filter), cmp.Compare(a.Group, b.Group))
	})
	return c
}

// sightings is a bounded sample of the unreserved topics that carry traffic.
type sightings struct {
	mu   sync.Mutex // guards seen
	seen map[string]policies.Sighting
}

// sight notes an unreserved topic, a few times a second at most.
func (c *client) sight(topic string, now time.Time) {
	const most, burst, every = 1000, 16, 100 * time.Millisecond
	if now.Before(c.sighted) {
		return
	}
	if c.sighted = c.sighted.Add(every); now.Sub(c.sighted) > burst*every {
		c.sighted = now.Add(-burst * every)
	}
	u := &c.engine.unreserved
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.seen == nil {
		u.seen = map[string]policies.Sighting{}
	}
	if u.seen[topic] = (policies.Sighting{Topic: topic, Client: c.id, Last: now.UTC()}); len(u.seen) > most {
		for other := range u.seen {
			delete(u.seen, other)
			break
		}
	}
}

// Unreserved returns every node's sample, by topic.
func (e *Engine) Unreserved() []policies.Sighting {
	all := e.unreservedHere()
	if e.cluster != nil {
		for _, r := range e.cluster.askAll(call{Method: methodUnreserved}) {
			all = append(all, r.Sightings...)
		}
	}
	slices.SortFunc(all, func(a, b policies.Sighting) int { return cmp.Or(cmp.Compare(a.Topic, b.Topic), b.Last.Compare(a.Last)) })
	return slices.CompactFunc(all, func(a, b policies.Sighting) bool { return a.Topic == b.Topic })
}

// unreservedHere leaves out the topics that have been reserved since.
func (e *Engine) unreservedHere() []policies.Sighting {
	v := e.view()
	e.unreserved.mu.Lock()
	defer e.unreserved.mu.Unlock()
	maps.DeleteFunc(e.unreserved.seen, func(topic string, _ policies.Sighting) bool { return v.Consent(topic, v.now).Reserved })
	return slices.Collect(maps.Values(e.unreserved.seen))
}
