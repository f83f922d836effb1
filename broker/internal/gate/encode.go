package gate

import (
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

const mostTopicAliases = 128

// topicAliases are the MQTT 5 topic aliases that the broker has given to one connection.
type topicAliases struct {
	byTopic map[string]uint16
	most    int
}

// encode appends m as a PUBLISH for subs, which have been allowed it.
func (b *Batch) encode(m *message.Message, subs []*Subscription, h Header) Outcome {
	x := b.exit
	d := wire.Delivery{
		Version: x.dialect.Version, Topic: m.Topic(), Payload: m.Payload(), Forward: m.Properties(),
		ID: h.PacketID, QoS: h.QoS, Retain: h.Retain, Dup: h.Dup,
	}
	var newAlias uint16
	if d.Version == wire.V5 {
		b.properties = appendSubscriptions(b.properties[:0], subs)
		if m.HasExpiry() {
			b.properties = wire.AppendExpiry(b.properties, m.SecondsLeft(b.view.Now))
		}
		d.Added = b.properties
		newAlias = b.useAlias(&d)
	}
	if d.Size() > x.dialect.MaxPacketSize {
		return TooLarge
	}
	if newAlias != 0 {
		if x.aliases.byTopic == nil {
			x.aliases.byTopic = map[string]uint16{}
		}
		x.aliases.byTopic[m.Topic()] = newAlias
	}
	b.out = d.AppendHead(b.out)
	if len(d.Payload) >= largePayload && b.large == nil {
		b.large, b.largeAt = d.Payload, len(b.out)
	} else {
		b.out = append(b.out, d.Payload...)
	}
	return Added
}

// appendSubscriptions appends the identifiers of subs as MQTT 5 properties, and each of their purposes once.
func appendSubscriptions(properties []byte, subs []*Subscription) []byte {
	var named map[policies.Purpose]bool
	if len(subs) > 1 {
		named = map[policies.Purpose]bool{}
	}
	for _, sub := range subs {
		if sub.Identifier != 0 {
			properties = wire.AppendSubscriptionID(properties, sub.Identifier)
		}
		if sub.purpose == "" || named[sub.purpose] {
			continue
		}
		properties = wire.AppendPurpose(properties, string(sub.purpose))
		if named != nil {
			named[sub.purpose] = true
		}
	}
	return properties
}

// useAlias gives d a topic alias if that saves bytes now or may do so later. It returns the alias if it is a new one.
func (b *Batch) useAlias(d *wire.Delivery) (newAlias uint16) {
	const aliasBytes = 4 // the property, and the most that it adds to the lengths
	aliases := &b.exit.aliases
	alias, known := aliases.byTopic[d.Topic]
	switch {
	case known && len(d.Topic) >= aliasBytes:
		d.Topic = ""
	case known || len(aliases.byTopic) >= aliases.most || d.Size()+2*aliasBytes > b.exit.dialect.MaxPacketSize:
		return 0
	default:
		alias = uint16(len(aliases.byTopic) + 1)
		newAlias = alias
	}
	b.properties = wire.AppendAlias(b.properties, alias)
	d.Added = b.properties
	return newAlias
}
