package engine

import (
	"slices"

	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/stats"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// A notice is a message from the broker to one client: the result of a command, or a request to erase data.

// IsSubscribed reports whether the client has an unshared subscription to exactly topic.
func (c *Connection) IsSubscribed(topic string) (subscribed bool) {
	c.session.locked(func() { subscribed = c.session.subscriptionTo(topic) != nil })
	return subscribed
}

// SendNotice queues a notice for the client, and reports whether there was room for it.
func (c *Connection) SendNotice(topic string, p wire.Publish) (queued bool) {
	c.session.locked(func() { queued = c.session.queueNotice(topic, p, &c.due) })
	return queued
}

// NotifyErasure sends a notice to a client that is connected here and has subscribed to erasure notices. Any other
// client gets it from the control plane when it is back.
func (e *Engine) NotifyErasure(principal, client string, notice []byte) {
	topic := e.Parser.ErasuresTopic()
	var due Wakeups
	for _, s := range e.registry.matching(client) {
		s.locked(func() {
			if s.id == client && s.principal() == principal && s.subscriptionTo(topic) != nil {
				s.queueNotice(topic, wire.Publish{Payload: notice}, &due)
			}
		})
	}
	due.Flush()
}

func (s *session) subscriptionTo(topic string) *subscription {
	return s.subs[gate.SubscriptionKey{Filter: policies.Filter(topic)}]
}

func (s *session) queueNotice(topic string, p wire.Publish, due *Wakeups) bool {
	if s.connection == nil {
		return false
	}
	sub := s.subscriptionTo(topic)
	if sub != nil && sub.Identifier != 0 {
		p.Forward = wire.AppendSubscriptionID(slices.Clone(p.Forward), sub.Identifier)
	}
	m := message.NewNotice(topic, &p)
	if !s.hasRoom(m.Size(), 0) {
		s.countDrop(stats.QueueFull, m, "")
		return false
	}
	s.enqueue(&entry{message: m})
	due.add(s)
	return true
}
