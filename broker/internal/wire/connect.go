package wire

import "encoding/binary"

// bridgeBit in the protocol level is how Mosquitto, and brokers that follow it, say that they connect as a bridge.
const bridgeBit = 0x80

// TakeBridgeBit reports whether the body of a CONNECT is a bridge's, and makes it an ordinary one in place.
func TakeBridgeBit(body []byte) bool {
	_, rest, _ := cutField(body)
	if len(rest) == 0 || !Version(rest[0]^bridgeBit).known() {
		return false
	}
	rest[0] ^= bridgeBit
	return true
}

func (v Version) known() bool { return v >= V31 && v <= V5 }

// ConnectDialect reads from the body of a CONNECT, which may be malformed, how its client can be sent a refusal.
func ConnectDialect(body []byte) Dialect {
	var c Connect
	_, rest, _ := cutField(body)
	if len(rest) > 0 {
		c.Version = Version(rest[0])
	}
	if c.Version != V5 || len(rest) < 4 {
		return DialectOf(&c)
	}
	length, n := varint(rest[4:])
	for list := rest[4+n : min(4+n+length, len(rest))]; len(list) > 0; {
		p, ok := cutProperty(list)
		if !ok {
			break
		}
		if p.id == propMaxPacketSize {
			c.MaxPacketSize = binary.BigEndian.Uint32(p.value)
		}
		list = list[len(p.encoded):]
	}
	return DialectOf(&c)
}

// vetConnect checks that a CONNECT has the fields that its flags announce, and nothing else.
func vetConnect(body []byte) (err *Error) {
	const willFlag, passwordFlag, usernameFlag = 1 << 2, 1 << 6, 1 << 7
	cutShort := func() *Error { return Errorf(Malformed, "the CONNECT is cut short") }
	// After the protocol name come the level, the flags and the keep-alive.
	_, rest, _ := cutField(body)
	if len(rest) < 4 {
		return cutShort()
	}
	version, flags, rest := Version(rest[0]), rest[1], rest[4:]
	if !version.known() {
		return Errorf(UnsupportedVersion, "protocol level %d is not MQTT 3.1, 3.1.1 or 5", version)
	}
	for _, field := range [...]struct {
		present bool
		behind  *propertySet // the properties that come before it in MQTT 5
	}{
		{true, &connectProperties},             // the client id
		{flags&willFlag != 0, &willProperties}, // the will's topic
		{present: flags&willFlag != 0},         // its payload
		{present: flags&usernameFlag != 0},
		{present: flags&passwordFlag != 0},
	} {
		if !field.present {
			continue
		}
		if field.behind != nil && version == V5 {
			rest, err = field.behind.skip(rest)
		}
		if err != nil {
			return err
		}
		var ok bool
		_, rest, ok = cutField(rest)
		if !ok {
			return cutShort()
		}
	}
	return nothingLeft("a CONNECT", rest)
}

// bareConnack is the size of an MQTT 5 CONNACK without properties.
const bareConnack = 5

// FitConnack leaves out of ack what the client has no room for, the least useful first. It fails if the rest, which
// MQTT requires, is still too large.
func (d Dialect) FitConnack(ack Connack) (Connack, *Error) {
	room := d.MaxPacketSize - bareConnack
	if ack.AssignedID != "" {
		room -= 3 + len(ack.AssignedID)
	}
	if room < 0 {
		return ack, d.tooLarge("CONNACK", d.MaxPacketSize-room)
	}
	const withPacketSize, withReceiveMax, withAliases = 5, 8, 11
	if room < withAliases {
		ack.TopicAliasMax = 0
	}
	if room < withReceiveMax {
		ack.ReceiveMax = 0
	}
	if room < withPacketSize {
		ack.MaxPacketSize = 0
	}
	return ack, nil
}
