package mqtttest

import (
	"fmt"
	"strings"
)

// Version is an MQTT protocol level.
type Version byte

// The protocol levels.
const (
	V31  Version = 3
	V311 Version = 4
	V5   Version = 5
)

func (v Version) String() string {
	switch v {
	case V31:
		return "MQTT3.1"
	case V311:
		return "MQTT3.1.1"
	case V5:
		return "MQTT5"
	}
	return fmt.Sprintf("level%d", byte(v))
}

// Type is a control packet type.
type Type byte

// The control packet types.
const (
	Connect Type = iota + 1
	Connack
	Publish
	Puback
	Pubrec
	Pubrel
	Pubcomp
	Subscribe
	Suback
	Unsubscribe
	Unsuback
	Pingreq
	Pingresp
	Disconnect
	Auth
)

func (t Type) String() string {
	return strings.Fields(`RESERVED CONNECT CONNACK PUBLISH PUBACK PUBREC PUBREL PUBCOMP
		SUBSCRIBE SUBACK UNSUBSCRIBE UNSUBACK PINGREQ PINGRESP DISCONNECT AUTH`)[t&15]
}

// The reason codes of MQTT 5 that tests name. Failure is also MQTT 3's refusal of a subscription.
const (
	DisconnectWithWill    byte = 0x04
	NoSubscriptionExisted byte = 0x11
	Failure               byte = 0x80
	MalformedPacket       byte = 0x81
	ProtocolError         byte = 0x82
	BadCredentials        byte = 0x86
	NotAuthorized         byte = 0x87
	ServerShuttingDown    byte = 0x8B
	SessionTakenOver      byte = 0x8E
	TopicFilterInvalid    byte = 0x8F
	TopicNameInvalid      byte = 0x90
	PacketIDNotFound      byte = 0x92
	ReceiveMaximumPassed  byte = 0x93
	TopicAliasInvalid     byte = 0x94
	PacketTooLarge        byte = 0x95
	QuotaExceeded         byte = 0x97
)

// Packet is any control packet but CONNECT, which Options describes.
type Packet struct {
	Type    Type
	ID      uint16
	Props   Props
	Topic   string
	Payload string
	QoS     byte
	Retain  bool
	Dup     bool
	Filters []Filter // SUBSCRIBE, UNSUBSCRIBE
	Code    byte     // CONNACK, DISCONNECT and the acks of a PUBLISH
	Codes   []byte   // SUBACK, UNSUBACK
	Present bool     // CONNACK: the session was kept
}

// Filter is a topic filter with its subscription options.
type Filter struct {
	Filter            string
	QoS               byte
	NoLocal           bool
	RetainAsPublished bool
	RetainHandling    byte
}

// Failed reports whether an ack or a DISCONNECT carries an error code.
func (p Packet) Failed() bool { return p.Code >= Failure }

func (p Packet) String() string {
	switch p.Type {
	case Publish:
		return fmt.Sprintf("PUBLISH %.80q %.80q (id %d, QoS %d, retain %t, dup %t, %v)",
			p.Topic, p.Payload, p.ID, p.QoS, p.Retain, p.Dup, p.Props)
	case Suback, Unsuback:
		return fmt.Sprintf("%v (id %d, codes %#x, %v)", p.Type, p.ID, p.Codes, p.Props)
	}
	return fmt.Sprintf("%v (id %d, code %#x, %v)", p.Type, p.ID, p.Code, p.Props)
}
