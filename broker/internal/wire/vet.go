package wire

import "slices"

// mostFilters bounds one SUBSCRIBE or UNSUBSCRIBE. A filter of a few bytes takes hundreds once it is decoded and
// answered.
const mostFilters = 65535

// propertySet is the properties that one kind of packet may carry, beside user properties.
type propertySet struct {
	packet string
	ids    []byte
}

var (
	connectProperties = propertySet{"a CONNECT", []byte{
		propSessionExpiry, propReceiveMaximum, propMaxPacketSize, propTopicAliasMax,
		propResponseInfo, propProblemInfo, propAuthMethod, propAuthData,
	}}
	willProperties = propertySet{"a will", []byte{
		propWillDelay, propPayloadFormat, propMessageExpiry, propContentType, propResponseTopic, propCorrelationData,
	}}
	ackProperties         = propertySet{"an acknowledgement", []byte{propReasonString}}
	subscribeProperties   = propertySet{"a SUBSCRIBE", []byte{propSubscriptionID}}
	unsubscribeProperties = propertySet{"an UNSUBSCRIBE", nil}
	disconnectProperties  = propertySet{
		"a DISCONNECT", []byte{propSessionExpiry, propReasonString, propServerReference},
	}
)

// The reason codes that MQTT 5 defines for PUBACK and PUBREC, for PUBREL and PUBCOMP, and for DISCONNECT.
var (
	receiptCodes    = []Code{0x00, 0x10, 0x80, 0x83, 0x87, 0x90, 0x91, 0x97, 0x99}
	releaseCodes    = []Code{0x00, 0x92}
	disconnectCodes = []Code{
		0x00, 0x04, 0x80, 0x81, 0x82, 0x83, 0x87, 0x89, 0x8B, 0x8C, 0x8D, 0x8E, 0x8F, 0x90, 0x93,
		0x94, 0x95, 0x96, 0x97, 0x98, 0x99, 0x9A, 0x9B, 0x9C, 0x9D, 0x9E, 0x9F, 0xA0, 0xA1, 0xA2,
	}
)

// Vet refuses a packet, other than a PUBLISH or an Ack, for the faults that are
// lost once it is decoded: repeated, zero or misplaced properties, reserved
// bits, undefined codes, and bytes too few or too many.
func Vet(version Version, first byte, body []byte) *Error {
	t := Type(first >> 4)
	if first != firstByte(t) {
		return Errorf(Malformed, "packet type %d has the wrong flags", t)
	}
	switch t {
	case TypeConnect:
		return vetConnect(body)
	case TypeSubscribe, TypeUnsubscribe:
		return vetFilters(version, t, body)
	case TypePingreq, TypeDisconnect:
		if len(body) == 0 {
			return nil
		}
		if t == TypePingreq || version != V5 {
			return Errorf(Malformed, "packet type %d cannot have a body", t)
		}
		return vetReason(body, disconnectCodes, &disconnectProperties)
	default:
		return Errorf(ProtocolError, "a client cannot send packet type %d here", t)
	}
}

// skip checks the length-prefixed properties at the start of data, and returns what follows them.
func (set *propertySet) skip(data []byte) ([]byte, *Error) {
	return eachProperty(data, func(p property) *Error {
		if p.id != propUser && !slices.Contains(set.ids, p.id) {
			return Errorf(Malformed, "%s cannot carry property 0x%02X", set.packet, p.id)
		}
		return nil
	})
}

// vetReason checks the end of a packet: a reason code, and perhaps properties.
func vetReason(end []byte, codes []Code, properties *propertySet) *Error {
	if !slices.Contains(codes, Code(end[0])) {
		return Errorf(ProtocolError, "%s cannot have the reason code 0x%02X", properties.packet, end[0])
	}
	if len(end) == 1 {
		return nil
	}
	rest, err := properties.skip(end[1:])
	if err != nil {
		return err
	}
	return nothingLeft(properties.packet, rest)
}

func nothingLeft(packet string, rest []byte) *Error {
	if len(rest) > 0 {
		return Errorf(Malformed, "%s has %d bytes after its last field", packet, len(rest))
	}
	return nil
}

func vetFilters(version Version, t Type, body []byte) (err *Error) {
	if len(body) < 2 || body[0]|body[1] == 0 {
		return Errorf(ProtocolError, "a packet identifier is missing or 0")
	}
	reserved := byte(0xFC)
	body = body[2:]
	if version == V5 {
		properties := &subscribeProperties
		if t == TypeUnsubscribe {
			properties = &unsubscribeProperties
		}
		body, err = properties.skip(body)
		if err != nil {
			return err
		}
		reserved = 0xC0
	}
	if len(body) == 0 {
		return Errorf(ProtocolError, "the packet names no topic filter")
	}
	for count := 1; len(body) > 0; count++ {
		if count > mostFilters {
			return Errorf(QuotaExceeded, "the packet names more than %d topic filters; spread them over several",
				mostFilters)
		}
		var ok bool
		_, body, ok = cutField(body)
		if !ok || t == TypeSubscribe && len(body) == 0 {
			return Errorf(Malformed, "a topic filter or its options are cut short")
		}
		if t != TypeSubscribe {
			continue
		}
		switch options := body[0]; {
		case options&reserved != 0:
			return Errorf(Malformed, "reserved bits are set in the subscription options")
		case options&3 == 3 || options>>4 == 3:
			return Errorf(ProtocolError, "a subscription cannot have QoS 3 or retain handling 3")
		}
		body = body[1:]
	}
	return nil
}
