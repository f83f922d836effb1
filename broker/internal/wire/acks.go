package wire

import (
	"encoding/binary"
	"strings"
)

// Ack is a PUBACK, PUBREC, PUBREL or PUBCOMP.
type Ack struct {
	Type Type
	ID   uint16
	Code Code
}

// DecodeAck reads an Ack from its first byte and its body.
func DecodeAck(version Version, first byte, body []byte) (Ack, *Error) {
	ack := Ack{Type: Type(first >> 4)}
	if first != firstByte(ack.Type) || len(body) < 2 || len(body) > 2 && version != V5 {
		return ack, Errorf(Malformed, "an acknowledgement has the wrong flags or length")
	}
	ack.ID = binary.BigEndian.Uint16(body)
	switch {
	case ack.ID == 0:
		return ack, Errorf(ProtocolError, "a packet identifier cannot be 0")
	case len(body) == 2:
		return ack, nil
	}
	ack.Code = Code(body[2])
	codes := receiptCodes
	if ack.Type == TypePubrel || ack.Type == TypePubcomp {
		codes = releaseCodes
	}
	return ack, vetReason(body[2:], codes, &ackProperties)
}

func firstByte(t Type) byte {
	if t == TypePubrel || t == TypeSubscribe || t == TypeUnsubscribe {
		return byte(t)<<4 | 2
	}
	return byte(t) << 4
}

// Dialect says how packets must be encoded for one client: its MQTT version and the limits in its CONNECT.
type Dialect struct {
	Version       Version
	MaxPacketSize int
	NoProblemInfo bool
}

// DialectOf returns the Dialect that a CONNECT asks for.
func DialectOf(c *Connect) Dialect {
	const protocolMaximum = 1<<28 + 4
	d := Dialect{Version: c.Version, MaxPacketSize: protocolMaximum, NoProblemInfo: c.NoProblemInfo}
	if c.MaxPacketSize > 0 {
		d.MaxPacketSize = int(min(c.MaxPacketSize, protocolMaximum))
	}
	return d
}

// AppendAck appends an Ack. MQTT 3 has no place for its code or the reason.
func (d Dialect) AppendAck(dst []byte, ack Ack, reason string) []byte {
	if d.Version != V5 || ack.Code == Success {
		return append(dst, firstByte(ack.Type), 2, byte(ack.ID>>8), byte(ack.ID))
	}
	if d.MaxPacketSize <= bareConnack { // no room for the length of its properties, which may be left out
		return append(dst, firstByte(ack.Type), 3, byte(ack.ID>>8), byte(ack.ID), byte(ack.Code))
	}
	return d.appendReasoned(dst, firstByte(ack.Type), []byte{byte(ack.ID >> 8), byte(ack.ID), byte(ack.Code)},
		d.problem(reason), nil)
}

// FitSuback fails if the answer to a SUBSCRIBE or UNSUBSCRIBE with so many filters is too large for the client.
func (d Dialect) FitSuback(filters int) *Error {
	remaining := 3 + filters
	size := 1 + varintSize(remaining) + remaining
	if size > d.MaxPacketSize {
		return d.tooLarge("acknowledgement", size)
	}
	return nil
}

func (d Dialect) tooLarge(answer string, size int) *Error {
	return Errorf(PacketTooLarge, "the %s needs %d bytes, and the client's Maximum Packet Size is %d",
		answer, size, d.MaxPacketSize)
}

// AppendSuback appends the answer to a SUBSCRIBE, or to an UNSUBSCRIBE if that is what asked.
func (d Dialect) AppendSuback(dst []byte, asked Type, id uint16, codes []Code, reason string) []byte {
	tail := make([]byte, 0, len(codes))
	for _, code := range codes {
		switch {
		case d.Version == V5:
			tail = append(tail, byte(code))
		case asked == TypeSubscribe:
			tail = append(tail, byte(min(code, Unspecified)))
		}
	}
	return d.appendReasoned(dst, byte(asked+1)<<4, binary.BigEndian.AppendUint16(nil, id), d.problem(reason), tail)
}

// AppendDisconnect appends a DISCONNECT, which only MQTT 5 lets a server send.
func (d Dialect) AppendDisconnect(dst []byte, cause *Error) []byte {
	if d.Version != V5 {
		return dst
	}
	code := cause.Code
	if code == ServerUnavailable {
		code = serverBusy // the nearest that a DISCONNECT may carry
	}
	return d.appendReasoned(dst, firstByte(TypeDisconnect), []byte{byte(code)}, cause.Reason, nil)
}

// AppendRefusal appends a CONNACK that refuses the connection, if the client's
// version has a code for the cause and the client has room for it.
func (d Dialect) AppendRefusal(dst []byte, cause *Error) []byte {
	code := byte(cause.Code)
	if d.Version != V5 {
		code = map[Code]byte{
			UnsupportedVersion: 1, BadClientID: 2, BadCredentials: 4, NotAuthorized: 5, BadTopic: 5,
			ServerUnavailable: 3, QuotaExceeded: 3, ConnectionRatePassed: 3, Unspecified: 3,
		}[cause.Code]
	}
	if code == 0 || d.MaxPacketSize < bareConnack {
		return dst
	}
	return d.appendReasoned(dst, 0x20, []byte{0, code}, cause.Reason, nil)
}

func (d Dialect) problem(reason string) string {
	if d.NoProblemInfo {
		return ""
	}
	return reason
}

// appendReasoned appends a packet whose only property is a reason string. The
// reason is left out if it would make the packet too large for the client.
func (d Dialect) appendReasoned(dst []byte, first byte, head []byte, reason string, tail []byte) []byte {
	const mostReasonBytes, mostOverhead = 1024, 10
	body := head
	if d.Version == V5 {
		var properties []byte
		reason = strings.ToValidUTF8(strings.ReplaceAll(reason[:min(len(reason), mostReasonBytes)], "\x00", ""), "")
		if reason != "" && len(head)+len(reason)+len(tail)+mostOverhead <= d.MaxPacketSize {
			properties = appendField([]byte{propReasonString}, reason)
		}
		body = append(appendVarint(body, len(properties)), properties...)
	}
	return append(append(appendVarint(append(dst, first), len(body)+len(tail)), body...), tail...)
}
