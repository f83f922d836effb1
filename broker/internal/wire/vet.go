package wire

// mostFilters bounds one SUBSCRIBE or UNSUBSCRIBE. A filter of a few bytes takes hundreds once it is decoded and answered.
const mostFilters = 65535

// Vet refuses a packet, other than a PUBLISH or an Ack, for the faults that are
// lost once it is decoded: repeated or zero properties, reserved bits, and a
// missing last byte.
func Vet(version Version, first byte, body []byte) *Error {
	t := Type(first >> 4)
	if first != firstByte(t) {
		return Errorf(Malformed, "packet type %d has the wrong flags", t)
	}
	switch t {
	case TypeConnect:
		// After the protocol name come the version, the flags and the keep-alive.
		if _, rest, ok := cutField(body); ok && len(rest) >= 4 && Version(rest[0]) == V5 {
			return vetProperties(rest[4:])
		}
		return nil
	case TypeSubscribe, TypeUnsubscribe:
		return vetFilters(version, t, body)
	case TypePingreq, TypeDisconnect:
		if len(body) > 0 && (t == TypePingreq || version != V5) {
			return Errorf(Malformed, "packet type %d cannot have a body", t)
		}
		if len(body) > 1 {
			return vetProperties(body[1:])
		}
		return nil
	default:
		return Errorf(ProtocolError, "a client cannot send packet type %d here", t)
	}
}

// ConnectVersion returns the protocol level in the body of a CONNECT, or 0.
func ConnectVersion(body []byte) Version {
	if _, rest, ok := cutField(body); ok && len(rest) > 0 {
		return Version(rest[0])
	}
	return 0
}

func anyProperty(property) *Error { return nil }

func vetProperties(data []byte) *Error {
	_, err := eachProperty(data, anyProperty)
	return err
}

func vetFilters(version Version, t Type, body []byte) (err *Error) {
	if len(body) < 2 || body[0]|body[1] == 0 {
		return Errorf(ProtocolError, "a packet identifier is missing or 0")
	}
	reserved := byte(0xFC)
	if body = body[2:]; version == V5 {
		if body, err = eachProperty(body, anyProperty); err != nil {
			return err
		}
		reserved = 0xC0
	}
	if len(body) == 0 {
		return Errorf(ProtocolError, "the packet names no topic filter")
	}
	for count := 1; len(body) > 0; count++ {
		if count > mostFilters {
			return Errorf(QuotaExceeded, "the packet names more than %d topic filters; spread them over several", mostFilters)
		}
		var ok bool
		if _, body, ok = cutField(body); !ok || t == TypeSubscribe && len(body) == 0 {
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
