package engine

import (
	"slices"

	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// deliver judges e as things stand now and, if it may go, encodes it.
func (c *client) deliver(b *batch, e *entry) bool {
	s, m := c.session, e.message
	d := wire.Delivery{
		Version: c.dialect.Version, Topic: m.topic, Payload: m.payload(), Forward: m.data[:m.properties],
		ID: packetID(e.seq), Retain: e.retained, Dup: e.state == sent,
	}
	if b.added = b.added[:0]; e.via != nil && !c.pass(b, e, &d) {
		return false
	}
	d.QoS = e.qos
	var alias uint16
	if d.Version == wire.V5 {
		if m.expires != 0 {
			b.added = wire.AppendExpiry(b.added, m.secondsLeft(b.now))
		}
		alias = c.useAlias(b, &d)
	}
	if d.Size() > c.dialect.MaxPacketSize {
		s.dropped(droppedTooLarge, m.topic)
		return false
	}
	if alias != 0 {
		c.aliasedOut[m.topic] = alias
	}
	if b.out = d.Append(b.out); e.via != nil {
		b.delivered++
		s.note(&s.cleared, m, &b.view)
	}
	return true
}

// pass judges e's subscriptions, and gives d the options of those that are allowed.
func (c *client) pass(b *batch, e *entry, d *wire.Delivery) bool {
	s, cleared := c.session, &c.session.cleared
	// A delivery that has begun is completed even after UNSUBSCRIBE.
	if b.subs = e.subscriptions(b.subs[:0]); e.state == queued {
		b.subs = slices.DeleteFunc(b.subs, func(sub *subscription) bool { return sub.gone })
	}
	if len(b.subs) == 0 {
		if !s.orphan(e) {
			s.dropped(droppedUnsubscribed, e.message.topic)
		}
		return false
	}
	if s.clear(cleared, b.subs, e.message, &b.view); !cleared.Allowed {
		s.note(cleared, e.message, &b.view)
		s.orphan(e)
		return false
	}
	if e.state == queued && cleared.qos < e.qos {
		if e.qos = cleared.qos; e.stored && e.qos > 0 {
			c.engine.store.updateEntry(s, e)
		}
	}
	var named map[policies.Purpose]bool
	if len(cleared.allowed) > 1 {
		named = map[policies.Purpose]bool{}
	}
	for _, sub := range cleared.allowed {
		if d.Retain = d.Retain || sub.RetainAsPublished && e.message.retain; d.Version != wire.V5 {
			continue
		}
		if sub.Identifier != 0 {
			b.added = wire.AppendSubscriptionID(b.added, sub.Identifier)
		}
		if sub.purpose != "" && !named[sub.purpose] {
			if b.added = wire.AppendPurpose(b.added, string(sub.purpose)); named != nil {
				named[sub.purpose] = true
			}
		}
	}
	return true
}

// useAlias completes d's properties, and returns the alias that d sets up, if it does.
func (c *client) useAlias(b *batch, d *wire.Delivery) (introduced uint16) {
	const aliasBytes = 4 // the property, and the most that it adds to the lengths
	d.Added = b.added
	alias, known := c.aliasedOut[d.Topic]
	switch {
	case known && len(d.Topic) >= aliasBytes:
		d.Topic = ""
	case known || len(c.aliasedOut) >= c.mostAliases || d.Size()+2*aliasBytes > c.dialect.MaxPacketSize:
		return 0
	default:
		if alias = uint16(len(c.aliasedOut) + 1); c.aliasedOut == nil {
			c.aliasedOut = map[string]uint16{}
		}
		introduced = alias
	}
	b.added = wire.AppendAlias(b.added, alias)
	d.Added = b.added
	return introduced
}
