package engine

import (
	"cmp"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/codec"
	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/policies"
)

// Clients describes this node's sessions under a client id, or all of them for "", in the order of SortClients.
func (e *Engine) Clients(id string) []policies.Client {
	sessions, v := e.registry.matching(id), e.Gate.View()
	clients := make([]policies.Client, 0, len(sessions))
	for _, s := range sessions {
		s.locked(func() {
			if !s.ended {
				clients = append(clients, s.describe(&v))
			}
		})
	}
	SortClients(clients)
	return clients
}

// SortClients sorts by client id. Under one id, connected clients come first.
func SortClients(clients []policies.Client) {
	slices.SortFunc(clients, func(a, b policies.Client) int {
		return cmp.Or(
			cmp.Compare(a.ID, b.ID),
			cmp.Compare(codec.Bit(b.Connected), codec.Bit(a.Connected)),
			cmp.Compare(a.Identity.Principal, b.Identity.Principal),
		)
	})
}

func (s *session) describe(v *gate.View) policies.Client {
	client := policies.Client{
		ID: s.id, Identity: *s.recipient.Identity(), Persistent: s.expiry > 0, Since: s.since.UTC(),
		Queued: s.outbox.length() + s.backlogQueue().Count(), Subscriptions: []policies.Subscription{},
	}
	c := s.connection
	if c != nil {
		client.Connected, client.Protocol, client.Address = true, c.dialect.Version.String(), c.conn.Remote().String()
	}
	for g := range s.groups {
		client.Queued += g.backlogQueue().Count()
	}
	for _, count := range s.drops {
		client.Dropped += count
	}
	for _, sub := range s.subs {
		if sub.indexed {
			client.Subscriptions = append(client.Subscriptions, policies.Subscription{
				Filter: sub.Filter, Group: sub.Group, QoS: sub.QoS, Plain: sub.Claimed() == "",
				Purpose: s.recipient.PurposeOf(&sub.Subscription, v),
				Paused:  s.recipient.IsPaused(&sub.Subscription, v.Now),
			})
		}
	}
	slices.SortFunc(client.Subscriptions, func(a, b policies.Subscription) int {
		return cmp.Or(cmp.Compare(a.Filter, b.Filter), cmp.Compare(a.Group, b.Group))
	})
	return client
}

// Unreserved returns this node's sample of the unreserved topics that carry messages, sorted by topic.
func (e *Engine) Unreserved() []policies.Sighting {
	return e.unreserved.List(e.Gate.Snapshot(), time.Now())
}
