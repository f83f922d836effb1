package mqtttest

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"
)

// ErrIllegal marks a packet that no server may send.
var ErrIllegal = errors.New("the server broke the protocol")

// serverProps lists the properties that a server may put in each packet.
var serverProps = map[Type][]PropID{
	Connack: {SessionExpiry, AssignedClientID, ServerKeepAlive, AuthMethod, AuthData, ResponseInfo, ServerReference,
		ReasonString, ReceiveMaximum, TopicAliasMaximum, MaximumQoS, RetainAvailable, MaximumPacketSize,
		WildcardsAvailable, SubscriptionIDAvailable, SharedAvailable},
	Publish: {PayloadFormat, MessageExpiry, ContentType, ResponseTopic, CorrelationData, SubscriptionID, TopicAlias},
	Puback:  {ReasonString}, Pubrec: {ReasonString}, Pubrel: {ReasonString}, Pubcomp: {ReasonString},
	Suback: {ReasonString}, Unsuback: {ReasonString},
	Disconnect: {ReasonString, ServerReference},
}

// serverCodes lists, as bytes of a string, the codes that a server may put in each packet.
var serverCodes = map[bool]map[Type]string{
	false: {Connack: "\x00\x01\x02\x03\x04\x05", Suback: "\x00\x01\x02\x80"},
	true: {
		Connack:  "\x00\x80\x81\x82\x83\x84\x85\x86\x87\x88\x89\x8A\x8C\x90\x95\x97\x99\x9A\x9B\x9C\x9D\x9F",
		Puback:   "\x00\x10\x80\x83\x87\x90\x91\x97\x99",
		Pubrec:   "\x00\x10\x80\x83\x87\x90\x91\x97\x99",
		Pubrel:   "\x00\x92",
		Pubcomp:  "\x00\x92",
		Suback:   "\x00\x01\x02\x80\x83\x87\x8F\x91\x97\x9E\xA1\xA2",
		Unsuback: "\x00\x11\x80\x83\x87\x8F\x91",
		Disconnect: "\x00\x80\x81\x82\x83\x87\x89\x8B\x8C\x8D\x8E\x8F\x90\x93\x94\x95\x96\x97\x98\x99\x9A\x9B\x9C" +
			"\x9D\x9E\x9F\xA0\xA1\xA2",
	},
}

// A decoder reads one packet's body and keeps the first fault it finds.
type decoder struct {
	rest  []byte
	v5    bool
	fault string
}

func decode(v Version, first byte, body []byte) (Packet, error) {
	p, d := Packet{Type: Type(first >> 4)}, &decoder{rest: body, v5: v == V5}
	d.require(p.Type == Publish || first&15 == bit(p.Type == Pubrel, 1), "reserved flags are wrong [MQTT-2.1.3-1]")
	switch p.Type {
	case Connack:
		flags := d.int(1)
		p.Present, p.Code, p.Props = flags == 1, d.code(p.Type), d.props(p.Type)
		d.require(flags <= 1, "reserved flags are set [MQTT-3.2.2-1]")
		d.require(!p.Present || p.Code == 0, "a refusal has Session Present [MQTT-3.2.2-6]")
	case Publish:
		d.publish(&p, first)
	case Puback, Pubrec, Pubrel, Pubcomp:
		p.ID = uint16(d.int(2))
		d.reason(&p)
	case Suback, Unsuback:
		p.ID, p.Props = uint16(d.int(2)), d.props(p.Type)
		for len(d.rest) > 0 {
			p.Codes = append(p.Codes, d.code(p.Type))
		}
	case Disconnect:
		d.require(d.v5, "an MQTT 3 server has no DISCONNECT")
		d.reason(&p)
	default:
		d.require(p.Type == Pingresp, "only a client sends this")
	}
	d.require(len(d.rest) == 0, "bytes are left over")
	if d.fault != "" {
		return p, fmt.Errorf("%w: %s: %v, on the wire %#x % .60x", ErrIllegal, d.fault, p, first, body)
	}
	return p, nil
}

func (d *decoder) publish(p *Packet, first byte) {
	p.Dup, p.QoS, p.Retain, p.Topic = first&8 != 0, first>>1&3, first&1 != 0, d.text()
	if p.QoS > 0 {
		p.ID = uint16(d.int(2))
		d.require(p.ID != 0, "the packet id is 0 [MQTT-2.2.1-4]")
	}
	p.Props = d.props(Publish)
	p.Payload = string(d.take(len(d.rest)))
	d.require(p.QoS < 3, "QoS 3 [MQTT-3.3.1-4]")
	d.require(p.QoS > 0 || !p.Dup, "DUP at QoS 0 [MQTT-3.3.1-2]")
	d.require(!strings.ContainsAny(p.Topic, "#+"), "a wildcard in the topic [MQTT-3.3.2-2]")
}

func (d *decoder) reason(p *Packet) {
	if d.v5 && len(d.rest) > 0 {
		p.Code = d.code(p.Type)
	}
	if len(d.rest) > 0 {
		p.Props = d.props(p.Type)
	}
}

func (d *decoder) code(t Type) byte {
	code := byte(d.int(1))
	d.require(strings.IndexByte(serverCodes[d.v5][t], code) >= 0, "this packet has no such reason code")
	return code
}

func (d *decoder) props(t Type) Props {
	if !d.v5 {
		return nil
	}
	var props Props
	in := &decoder{rest: d.take(int(d.varint()))}
	for len(in.rest) > 0 && in.fault == "" {
		p := Prop{ID: PropID(in.int(1))}
		switch s := shapes[p.ID]; s {
		case varint:
			p.Int = in.varint()
		case text:
			p.Text = in.text()
		case binaryData:
			p.Text = string(in.take(int(in.int(2))))
		case textPair:
			p.Key, p.Text = in.text(), in.text()
		default:
			p.Int = in.int(int(s))
		}
		in.require(p.ID == UserProperty || slices.Contains(serverProps[t], p.ID), "a property is out of place")
		in.require(p.ID == UserProperty || p.ID == SubscriptionID || !props.Has(p.ID), "a property is repeated")
		in.require(p.Int != 0 ||
			!slices.Contains([]PropID{SubscriptionID, TopicAlias, ReceiveMaximum, MaximumPacketSize}, p.ID),
			"a property that may not be 0 is 0")
		in.require(p.ID != MaximumQoS || p.Int < 2, "Maximum QoS is neither 0 nor 1")
		props = append(props, p)
	}
	d.require(in.fault == "", in.fault)
	return props
}

func (d *decoder) require(ok bool, fault string) {
	if !ok && d.fault == "" {
		d.fault = fault
	}
}

func (d *decoder) take(n int) []byte {
	d.require(n <= len(d.rest), "the packet is cut short")
	n = min(n, len(d.rest))
	taken := d.rest[:n]
	d.rest = d.rest[n:]
	return taken
}

func (d *decoder) int(width int) (n uint32) {
	for _, b := range d.take(width) {
		n = n<<8 | uint32(b)
	}
	return n
}

func (d *decoder) varint() uint32 {
	n, width := binary.Uvarint(d.rest)
	d.require(width > 0 && width <= 4, "a variable byte integer is malformed")
	d.take(max(width, 0))
	return uint32(n)
}

func (d *decoder) text() string {
	s := string(d.take(int(d.int(2))))
	d.require(utf8.ValidString(s) && !strings.Contains(s, "\x00"), "a string is not well-formed [MQTT-1.5.4-1]")
	return s
}
