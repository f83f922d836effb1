package message

import (
	"bytes"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// Draft is a message that has not been sealed yet. It must not be used after Seal.
type Draft struct{ m *Message }

// NewDraft copies p, unless it has memory that may be kept. terms are the purposes that the publisher named, if any.
func NewDraft(topic string, p *wire.Publish, origin Origin, terms []policies.Terms) Draft {
	var m *Message
	if p.Kept != nil {
		m = &Message{data: p.Kept}
	} else {
		m = allocate(p.Forward, p.Payload)
	}
	m.topic, m.origin, m.qos, m.retain = topic, origin, p.QoS, p.Retain
	m.propertyBytes = int32(len(p.Forward))
	if len(terms) > 0 {
		m.narrowing = &Narrowing{Terms: terms}
	}
	return Draft{m}
}

// allocate returns a message with a copy of the bytes. A small message takes one allocation instead of two.
func allocate(properties, payload []byte) *Message {
	const small = 104
	if len(properties)+len(payload) > small {
		// Unlike make, Join does not clear the memory first.
		return &Message{data: bytes.Join([][]byte{properties, payload}, nil)}
	}
	whole := &struct {
		Message
		room [small]byte
	}{}
	whole.data = append(append(whole.room[:0], properties...), payload...)
	return &whole.Message
}

// Topic returns the topic.
func (d Draft) Topic() string { return d.m.topic }

// ExpireAfter starts the message expiry interval.
func (d Draft) ExpireAfter(now time.Time, seconds uint32) {
	d.m.expires = now.Add(time.Duration(seconds) * time.Second).UnixMicro()
}

// MakeVolatile keeps the message off the disk and away from other nodes.
func (d Draft) MakeVolatile() { d.m.volatile = true }

// Seal binds the message to the restrictions that it is published under. consent is what snapshot says of its topic.
func (d Draft) Seal(snapshot *policies.Snapshot, now time.Time, consent *policies.Consent) *Message {
	m := d.m
	m.revision, m.published, m.consent = snapshot.Revision(), now.UnixMicro(), consent
	if m.narrowing != nil {
		for _, terms := range m.narrowing.Terms {
			m.narrowing.Consents = append(m.narrowing.Consents, snapshot.Narrowing(terms))
		}
	}
	return m
}

// NewNotice returns a message from the broker to one client, such as the result of a command. It is nobody's personal
// data, so no reservation applies to it. A notice is never routed or stored.
func NewNotice(topic string, p *wire.Publish) *Message { return NewDraft(topic, p, "", nil).m }

// NewBlank returns an empty message, to stand in for an erased one whose QoS handshake has yet to finish.
func NewBlank() *Message { return &Message{consent: &policies.Consent{}} }
