package load

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// The first byte of each MQTT 3.1.1 packet.
const (
	connect    = 0x10
	connack    = 0x20
	publish    = 0x30 // the low four bits are flags
	puback     = 0x40
	pubrec     = 0x50
	pubrel     = 0x62
	pubcomp    = 0x70
	subscribe  = 0x82
	suback     = 0x90
	pingreq    = 0xc0
	pingresp   = 0xd0
	disconnect = 0xe0
)

const (
	keepAlive = 1200 // seconds
	maxPacket = MaxPayload + 1<<17
)

var errMalformed = errors.New("the broker sent a malformed packet")

// packet is one MQTT packet. Its body is valid until the next read.
type packet struct {
	header byte
	body   []byte
}

// cutPacket returns the packet at the start of b and its size, which is zero
// while the packet is incomplete.
func cutPacket(b []byte) (packet, int, error) {
	if len(b) < 2 {
		return packet{}, 0, nil
	}
	length, width := binary.Uvarint(b[1:])
	switch {
	case width == 0 && len(b) < 5:
		return packet{}, 0, nil
	case width <= 0 || width > 4:
		return packet{}, 0, errMalformed
	case length > maxPacket:
		return packet{}, 0, fmt.Errorf("the broker sent a packet of %d bytes, more than any load holds", length)
	}
	size := 1 + width + int(length)
	if size > len(b) {
		return packet{}, 0, nil
	}
	return packet{b[0], b[1+width : size]}, size, nil
}

func (p packet) isPublish() bool { return p.header&0xf0 == publish }

func (p packet) qos() byte { return p.header >> 1 & 3 }

// message takes a PUBLISH apart. The id is empty at QoS 0.
func (p packet) message() (topic, id, payload []byte, err error) {
	if len(p.body) < 2 {
		return nil, nil, nil, errMalformed
	}
	topicEnd := 2 + int(binary.BigEndian.Uint16(p.body))
	idEnd := topicEnd
	if p.qos() > 0 {
		idEnd += 2
	}
	if idEnd > len(p.body) {
		return nil, nil, nil, errMalformed
	}
	return p.body[2:topicEnd], p.body[topicEnd:idEnd], p.body[idEnd:], nil
}

func appendPacket(b []byte, header byte, body []byte) []byte {
	return append(binary.AppendUvarint(append(b, header), uint64(len(body))), body...)
}

func appendString(b []byte, s string) []byte {
	return append(binary.BigEndian.AppendUint16(b, uint16(len(s))), s...)
}

func connectPacket(t Target, id string, persistent bool) []byte {
	var flags byte
	if !persistent {
		flags |= 0x02
	}
	payload := appendString(nil, id)
	if t.Username != "" {
		flags, payload = flags|0x80, appendString(payload, t.Username)
	}
	if t.Password != "" {
		flags, payload = flags|0x40, appendString(payload, t.Password)
	}
	body := binary.BigEndian.AppendUint16(append(appendString(nil, "MQTT"), 4, flags), keepAlive)
	return appendPacket(nil, connect, append(body, payload...))
}

// publishPacket returns a PUBLISH with the packet id 1, if it has one.
func publishPacket(topic string, qos byte, payload []byte) []byte {
	body := appendString(nil, topic)
	if qos > 0 {
		body = append(body, 0, 1)
	}
	return appendPacket(nil, publish|qos<<1, append(body, payload...))
}

// stamp leads every payload and says which message it is.
type stamp struct {
	publisher uint32
	sequence  uint64
	sent      int64 // nanoseconds since the run began
}

const stampSize = 20

func (s stamp) put(b []byte) {
	binary.LittleEndian.PutUint32(b, s.publisher)
	binary.LittleEndian.PutUint64(b[4:], s.sequence)
	binary.LittleEndian.PutUint64(b[12:], uint64(s.sent))
}

func readStamp(b []byte) stamp {
	return stamp{
		binary.LittleEndian.Uint32(b), binary.LittleEndian.Uint64(b[4:]), int64(binary.LittleEndian.Uint64(b[12:])),
	}
}
