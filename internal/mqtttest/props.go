package mqtttest

import "fmt"

// PropID identifies an MQTT 5 property.
type PropID byte

// The properties of MQTT 5, section 2.2.2.2.
const (
	PayloadFormat           PropID = 0x01
	MessageExpiry           PropID = 0x02
	ContentType             PropID = 0x03
	ResponseTopic           PropID = 0x08
	CorrelationData         PropID = 0x09
	SubscriptionID          PropID = 0x0B
	SessionExpiry           PropID = 0x11
	AssignedClientID        PropID = 0x12
	ServerKeepAlive         PropID = 0x13
	AuthMethod              PropID = 0x15
	AuthData                PropID = 0x16
	RequestProblemInfo      PropID = 0x17
	WillDelay               PropID = 0x18
	RequestResponseInfo     PropID = 0x19
	ResponseInfo            PropID = 0x1A
	ServerReference         PropID = 0x1C
	ReasonString            PropID = 0x1F
	ReceiveMaximum          PropID = 0x21
	TopicAliasMaximum       PropID = 0x22
	TopicAlias              PropID = 0x23
	MaximumQoS              PropID = 0x24
	RetainAvailable         PropID = 0x25
	UserProperty            PropID = 0x26
	MaximumPacketSize       PropID = 0x27
	WildcardsAvailable      PropID = 0x28
	SubscriptionIDAvailable PropID = 0x29
	SharedAvailable         PropID = 0x2A
)

// A shape is how a property's value is written. A fixed-width integer's is its width.
type shape int

const (
	oneByte   shape = 1
	twoBytes  shape = 2
	fourBytes shape = 4
	varint    shape = iota + 2
	text
	binaryData
	textPair
)

var shapes = map[PropID]shape{
	PayloadFormat: oneByte, MessageExpiry: fourBytes, ContentType: text, ResponseTopic: text,
	CorrelationData: binaryData, SubscriptionID: varint, SessionExpiry: fourBytes, AssignedClientID: text,
	ServerKeepAlive: twoBytes, AuthMethod: text, AuthData: binaryData, RequestProblemInfo: oneByte,
	WillDelay: fourBytes, RequestResponseInfo: oneByte, ResponseInfo: text, ServerReference: text,
	ReasonString: text, ReceiveMaximum: twoBytes, TopicAliasMaximum: twoBytes, TopicAlias: twoBytes,
	MaximumQoS: oneByte, RetainAvailable: oneByte, UserProperty: textPair, MaximumPacketSize: fourBytes,
	WildcardsAvailable: oneByte, SubscriptionIDAvailable: oneByte, SharedAvailable: oneByte,
}

// Prop is one property. Only a user property has a Key.
type Prop struct {
	ID        PropID
	Int       uint32
	Key, Text string
}

// Int returns a numeric property.
func Int(id PropID, n uint32) Prop { return Prop{ID: id, Int: n} }

// Text returns a string or binary property.
func Text(id PropID, s string) Prop { return Prop{ID: id, Text: s} }

// User returns a user property.
func User(key, value string) Prop { return Prop{ID: UserProperty, Key: key, Text: value} }

func (p Prop) String() string {
	switch shapes[p.ID] {
	case textPair:
		return fmt.Sprintf("%q=%q", p.Key, p.Text)
	case text, binaryData:
		return fmt.Sprintf("%#x=%q", byte(p.ID), p.Text)
	}
	return fmt.Sprintf("%#x=%d", byte(p.ID), p.Int)
}

// Props are a packet's properties in their order. MQTT 3 connections leave them out.
type Props []Prop

// All returns the properties with this id.
func (ps Props) All(id PropID) Props {
	var found Props
	for _, p := range ps {
		if p.ID == id {
			found = append(found, p)
		}
	}
	return found
}

// Has reports whether there is a property with this id.
func (ps Props) Has(id PropID) bool { return len(ps.All(id)) > 0 }

// Int returns a numeric property, or 0.
func (ps Props) Int(id PropID) uint32 { return append(ps.All(id), Prop{})[0].Int }

// Text returns a string or binary property, or "".
func (ps Props) Text(id PropID) string { return append(ps.All(id), Prop{})[0].Text }

// User returns the values of the user properties called key.
func (ps Props) User(key string) []string {
	var values []string
	for _, p := range ps.All(UserProperty) {
		if p.Key == key {
			values = append(values, p.Text)
		}
	}
	return values
}
