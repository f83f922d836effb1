package wire

import "fmt"

// Version is an MQTT protocol level.
type Version byte

// The protocol levels.
const (
	V31  Version = 3
	V311 Version = 4
	V5   Version = 5
)

func (v Version) String() string {
	return map[Version]string{V31: "3.1", V311: "3.1.1", V5: "5"}[v]
}

// Type is the type of a control packet.
type Type byte

// The packet types that a client may send.
const (
	TypeConnect     Type = 1
	TypePublish     Type = 3
	TypePuback      Type = 4
	TypePubrec      Type = 5
	TypePubrel      Type = 6
	TypePubcomp     Type = 7
	TypeSubscribe   Type = 8
	TypeUnsubscribe Type = 10
	TypePingreq     Type = 12
	TypeDisconnect  Type = 14
)

// Code is an MQTT 5 reason code.
type Code byte

// The reason codes that the broker uses.
const (
	Success               Code = 0x00
	NoSubscriptionExisted Code = 0x11
	Unspecified           Code = 0x80
	Malformed             Code = 0x81
	ProtocolError         Code = 0x82
	UnsupportedVersion    Code = 0x84
	BadClientID           Code = 0x85
	BadCredentials        Code = 0x86
	NotAuthorized         Code = 0x87
	ServerUnavailable     Code = 0x88
	serverBusy            Code = 0x89
	ShuttingDown          Code = 0x8B
	BadAuthMethod         Code = 0x8C
	KeepAliveTimeout      Code = 0x8D
	TakenOver             Code = 0x8E
	BadFilter             Code = 0x8F
	BadTopic              Code = 0x90
	IDNotFound            Code = 0x92
	BadTopicAlias         Code = 0x94
	PacketTooLarge        Code = 0x95
	QuotaExceeded         Code = 0x97
	ConnectionRatePassed  Code = 0x9F
	ConnectTimePassed     Code = 0xA0
)

// Failed reports whether c is an error code.
func (c Code) Failed() bool { return c >= Unspecified }

// Error is a reason code with words that are safe to send to the client.
type Error struct {
	Code   Code
	Reason string
}

// Errorf returns an Error with a formatted reason.
func Errorf(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Reason: fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return e.Reason }

// Connect is a CONNECT packet.
type Connect struct {
	Version       Version
	ClientID      string
	CleanStart    bool
	SessionExpiry uint32 // seconds; NeverExpires for a persistent MQTT 3 session
	Username      string
	Password      []byte
	Will          *Publish
	WillDelay     uint32
	ReceiveMax    uint16 // 0 if not given
	MaxPacketSize uint32 // 0 if not given
	TopicAliasMax uint16
	NoProblemInfo bool
	Bridge        bool // the client says that it is another broker
}

// NeverExpires is the session expiry interval of a session that is kept for good.
const NeverExpires = 1<<32 - 1

// Connack is what an accepted client is told. A limit of 0 is left out.
type Connack struct {
	SessionPresent bool
	AssignedID     string
	ReceiveMax     uint16
	TopicAliasMax  uint16
	MaxPacketSize  uint32
}

// Options are the options of one subscription. Their JSON form is part of the on-disk format.
type Options struct {
	QoS               byte   `json:"qos"`
	NoLocal           bool   `json:"no_local,omitempty"`
	RetainAsPublished bool   `json:"retain_as_published,omitempty"`
	RetainHandling    byte   `json:"retain_handling,omitempty"`
	Identifier        uint32 `json:"identifier,omitempty"`
}

// Subscribe is a SUBSCRIBE packet.
type Subscribe struct {
	ID       uint16
	Filters  []string
	Options  []Options // one for each filter
	Purposes []string  // the values of the user property "purpose"
}

// Disconnect is a client's DISCONNECT packet.
type Disconnect struct {
	Code          Code
	SessionExpiry *uint32
}
