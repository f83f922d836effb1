package wire

import (
	"bytes"
	"encoding/binary"
)

// Publish is a PUBLISH from a client, or its will. Its slices point into the
// read buffer: whoever keeps one must copy it, except for Kept.
type Publish struct {
	Topic   []byte // not yet checked: a command may hold wildcards
	Payload []byte
	ID      uint16
	QoS     byte
	Retain  bool
	Kept    []byte // Forward and then Payload, in memory that is never written again; nil unless Keep has set it
	Properties
}

// Decode reads a PUBLISH from its first byte and its body.
func (p *Publish) Decode(version Version, first byte, body []byte) *Error {
	p.QoS, p.Retain, p.ID, p.Kept = first>>1&3, first&1 != 0, 0, nil
	switch dup := first&8 != 0; {
	case p.QoS == 3:
		return Errorf(Malformed, "a PUBLISH cannot have QoS 3")
	case p.QoS == 0 && dup:
		return Errorf(ProtocolError, "a PUBLISH at QoS 0 cannot be a duplicate")
	}
	var ok bool
	p.Topic, body, ok = cutField(body)
	if !ok || p.QoS > 0 && len(body) < 2 {
		return Errorf(Malformed, "the PUBLISH is cut short")
	}
	if p.QoS > 0 {
		p.ID, body = binary.BigEndian.Uint16(body), body[2:]
		if p.ID == 0 {
			return Errorf(ProtocolError, "a packet identifier cannot be 0")
		}
	}
	var err *Error
	if version == V5 {
		body, err = p.Properties.Decode(body)
	}
	p.Payload = body
	return err
}

// Keep takes over the memory of the packet that p was decoded from. Limits count a message by what it forwards, so Keep
// does nothing if much of the packet is something else.
func (p *Publish) Keep(packet []byte) {
	rest := len(packet) - len(p.Forward) - len(p.Payload)
	if rest > len(packet)/16 {
		return
	}
	// Forward is a selection of the packet's properties, so it fits in their place.
	p.Correlation, p.Kept = bytes.Clone(p.Correlation), packet[rest:]
	copy(p.Kept, p.Forward)
}

// Delivery is a PUBLISH to a client.
type Delivery struct {
	Version        Version
	Topic          string
	Payload        []byte
	Forward, Added []byte // encoded properties: the publisher's, then the broker's
	ID             uint16
	QoS            byte
	Retain, Dup    bool
}

func (d *Delivery) remaining() int {
	size := 2 + len(d.Topic) + len(d.Payload)
	if d.QoS > 0 {
		size += 2
	}
	if d.Version == V5 {
		properties := len(d.Forward) + len(d.Added)
		size += varintSize(properties) + properties
	}
	return size
}

// Size returns the length of the encoded packet.
func (d *Delivery) Size() int {
	remaining := d.remaining()
	return 1 + varintSize(remaining) + remaining
}

// Append appends the encoded packet.
func (d *Delivery) Append(dst []byte) []byte { return append(d.AppendHead(dst), d.Payload...) }

// AppendHead appends all of the packet that comes before the payload.
func (d *Delivery) AppendHead(dst []byte) []byte {
	first := byte(TypePublish)<<4 | d.QoS<<1
	if d.Dup {
		first |= 8
	}
	if d.Retain {
		first |= 1
	}
	dst = appendField(appendVarint(append(dst, first), d.remaining()), d.Topic)
	if d.QoS > 0 {
		dst = binary.BigEndian.AppendUint16(dst, d.ID)
	}
	if d.Version == V5 {
		dst = append(append(appendVarint(dst, len(d.Forward)+len(d.Added)), d.Forward...), d.Added...)
	}
	return dst
}
