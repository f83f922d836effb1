package wire

import (
	"bytes"
	"encoding/binary"
)

const (
	propPayloadFormat   = 0x01
	propMessageExpiry   = 0x02
	propContentType     = 0x03
	propResponseTopic   = 0x08
	propCorrelationData = 0x09
	propSubscriptionID  = 0x0B
	propSessionExpiry   = 0x11
	propAuthMethod      = 0x15
	propAuthData        = 0x16
	propProblemInfo     = 0x17
	propWillDelay       = 0x18
	propResponseInfo    = 0x19
	propServerReference = 0x1C
	propReasonString    = 0x1F
	propReceiveMaximum  = 0x21
	propTopicAliasMax   = 0x22
	propTopicAlias      = 0x23
	propUser            = 0x26
	propMaxPacketSize   = 0x27
)

// The user properties that mean something to the broker. Their names are
// matched without case, so that a restriction is not lost to a capital letter.
const (
	PurposeProperty   = "purpose"
	allowProperty     = "allow-purposes"
	prohibitProperty  = "prohibit-purposes"
	deliveredProperty = "telos-purpose"
)

// Properties are those of a PUBLISH.
type Properties struct {
	Forward         []byte // encoded: all that subscribers are to be given unchanged
	Alias           uint16
	Expiry          uint32
	HasExpiry       bool
	ResponseTopic   string
	Correlation     []byte
	Allow, Prohibit []string // the values of allow-purposes and prohibit-purposes
}

type property struct {
	id          byte
	name, value []byte // name is a user property's
	encoded     []byte
}

// eachProperty visits the length-prefixed properties at the start of data and
// returns what follows them. It refuses what is malformed in any packet.
func eachProperty(data []byte, visit func(property) *Error) ([]byte, *Error) {
	length, n := varint(data)
	if n != varintSize(length) || length > len(data)-n {
		return nil, Errorf(Malformed, "the properties are cut short, or their length takes more bytes than it needs")
	}
	var seen uint64
	for list := data[n : n+length]; len(list) > 0; {
		p, ok := cutProperty(list)
		switch {
		case !ok:
			return nil, Errorf(Malformed, "property 0x%02X is unknown, cut short or not UTF-8", p.id)
		case seen&(1<<p.id) != 0 && p.id != propUser:
			return nil, Errorf(ProtocolError, "property 0x%02X is given twice", p.id)
		case !p.inRange() && p.id == propTopicAlias:
			return nil, Errorf(BadTopicAlias, "a topic alias cannot be 0")
		case !p.inRange():
			return nil, Errorf(ProtocolError, "property 0x%02X has a value that MQTT forbids", p.id)
		}
		if err := visit(p); err != nil {
			return nil, err
		}
		seen, list = seen|1<<p.id, list[len(p.encoded):]
	}
	return data[n+length:], nil
}

func cutProperty(list []byte) (p property, ok bool) {
	p.id = list[0]
	rest, size := list[1:], 0
	switch p.id {
	case propPayloadFormat, propProblemInfo, propResponseInfo:
		size = 1
	case propReceiveMaximum, propTopicAliasMax, propTopicAlias:
		size = 2
	case propMessageExpiry, propSessionExpiry, propWillDelay, propMaxPacketSize:
		size = 4
	case propSubscriptionID:
		_, size = varint(rest)
	case propCorrelationData, propAuthData:
		p.value, rest, ok = cutField(rest)
	case propUser:
		p.name, rest, ok = cutField(rest)
		if !ok || !ValidText(p.name) {
			return p, false
		}
		fallthrough
	case propContentType, propResponseTopic, propAuthMethod, propReasonString, propServerReference:
		p.value, rest, ok = cutField(rest)
		ok = ok && ValidText(p.value)
	}
	if size > 0 && size <= len(rest) {
		p.value, rest, ok = rest[:size], rest[size:], true
	}
	p.encoded = list[:len(list)-len(rest)]
	return p, ok
}

func (p property) inRange() bool {
	switch p.id {
	case propPayloadFormat, propProblemInfo, propResponseInfo:
		return p.value[0] <= 1
	case propReceiveMaximum, propTopicAlias, propMaxPacketSize:
		return len(bytes.TrimLeft(p.value, "\x00")) > 0
	case propSubscriptionID:
		id, n := varint(p.value)
		return id > 0 && n == varintSize(id)
	case propResponseTopic:
		return len(p.value) > 0 && !bytes.ContainsAny(p.value, "#+")
	}
	return true
}

// Decode reads the length-prefixed properties of a PUBLISH and returns what follows them.
func (ps *Properties) Decode(data []byte) ([]byte, *Error) {
	*ps = Properties{Forward: ps.Forward[:0]}
	if len(data) > 0 && data[0] == 0 {
		return data[1:], nil
	}
	return eachProperty(data, func(p property) *Error {
		switch p.id {
		case propTopicAlias:
			ps.Alias = binary.BigEndian.Uint16(p.value)
			return nil
		case propMessageExpiry:
			ps.Expiry, ps.HasExpiry = binary.BigEndian.Uint32(p.value), true
			return nil
		case propResponseTopic:
			ps.ResponseTopic = string(p.value)
		case propCorrelationData:
			ps.Correlation = p.value
		case propUser:
			if !ps.noteUserProperty(p) {
				return nil
			}
		case propPayloadFormat, propContentType:
		default:
			return Errorf(ProtocolError, "a client's PUBLISH cannot carry property 0x%02X", p.id)
		}
		ps.Forward = append(ps.Forward, p.encoded...)
		return nil
	})
}

// noteUserProperty reports whether p is passed on: only the broker may say
// what purpose a delivery is for.
func (ps *Properties) noteUserProperty(p property) bool {
	switch name := bytes.TrimSpace(p.name); {
	case bytes.EqualFold(name, []byte(allowProperty)):
		ps.Allow = append(ps.Allow, string(p.value))
	case bytes.EqualFold(name, []byte(prohibitProperty)):
		ps.Prohibit = append(ps.Prohibit, string(p.value))
	case bytes.EqualFold(name, []byte(deliveredProperty)):
		return false
	}
	return true
}

// AppendPurpose appends the property that names the purpose of a delivery.
func AppendPurpose(dst []byte, purpose string) []byte {
	return appendField(appendField(append(dst, propUser), deliveredProperty), purpose)
}

// AppendSubscriptionID appends a subscription identifier property.
func AppendSubscriptionID(dst []byte, id uint32) []byte {
	return appendVarint(append(dst, propSubscriptionID), int(id))
}

// AppendExpiry appends a message expiry interval property.
func AppendExpiry(dst []byte, seconds uint32) []byte {
	return binary.BigEndian.AppendUint32(append(dst, propMessageExpiry), seconds)
}

// AppendAlias appends a topic alias property.
func AppendAlias(dst []byte, alias uint16) []byte {
	return binary.BigEndian.AppendUint16(append(dst, propTopicAlias), alias)
}

// AppendCorrelation appends a correlation data property.
func AppendCorrelation(dst, data []byte) []byte {
	return appendField(append(dst, propCorrelationData), data)
}
