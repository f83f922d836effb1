package sessionstore

import (
	"time"

	"github.com/telos-mqtt/telos/broker/internal/codec"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// Session is a session without its subscriptions and messages.
type Session struct {
	ID       string            `json:"id"`
	Identity policies.Identity `json:"identity"`
	Expiry   uint32            `json:"expiry"`
	// Disconnected is zero while the client is connected. It is therefore also zero after a crash.
	Disconnected time.Time `json:"disconnected,omitzero"`
	// Sent is the last sequence number that a disconnected client may have seen.
	Sent uint64 `json:"sent,omitempty"`
	// AbandonedIDs are the packet identifiers of QoS 2 messages that were sent, and then forbidden or erased.
	AbandonedIDs []uint16 `json:"spent,omitempty"`
	Will         *Will    `json:"will,omitempty"`
	// Stamp says, in a cluster, when the client last connected.
	Stamp uint64 `json:"stamp,omitempty"`
}

// Will is a message that is published when its connection breaks, under the policy of that moment.
type Will struct {
	Topic      string           `json:"topic"`
	Payload    []byte           `json:"payload"`
	Properties []byte           `json:"properties,omitempty"`
	QoS        byte             `json:"qos"`
	Retain     bool             `json:"retain,omitempty"`
	Expiry     uint32           `json:"expiry,omitempty"` // in seconds
	Delay      uint32           `json:"delay,omitempty"`  // in seconds
	Terms      []policies.Terms `json:"terms,omitempty"`
}

// Subscription is one subscription of a session.
type Subscription struct {
	Group   string           `json:"group,omitempty"`
	Filter  policies.Filter  `json:"filter"`
	Purpose policies.Purpose `json:"purpose,omitempty"`
	wire.Options
}

// Entry is one message's place in one session's outbox.
type Entry struct {
	QoS      byte
	Retained bool // it is sent because of a SUBSCRIBE
	Released bool // the client has answered with PUBREC
	// Subscriptions are those that it was queued for. An entry whose message has been erased has none.
	Subscriptions []EntrySubscription
}

// EntrySubscription names a subscription in an Entry.
type EntrySubscription struct {
	Group  string
	Filter policies.Filter
	// A subscription that has been removed has no record of its own any more, so the entry keeps its purpose.
	Removed bool
	Purpose policies.Purpose
}

// Encode returns the message id, the QoS and the two flags as numbers, and then each subscription as two texts: group
// and filter. A removed subscription is followed by two more texts: its purpose, and an empty one.
func (e Entry) Encode(messageID uint64) []byte {
	dst := make([]byte, 0, 64)
	dst = codec.AppendNumbers(dst, messageID, uint64(e.QoS), codec.Bit(e.Retained), codec.Bit(e.Released))
	for _, sub := range e.Subscriptions {
		dst = codec.AppendText(codec.AppendText(dst, sub.Group), sub.Filter)
		if sub.Removed {
			dst = codec.AppendText(codec.AppendText(dst, sub.Purpose), "")
		}
	}
	return dst
}

// DecodeEntry reads what Entry.Encode wrote.
func DecodeEntry(value []byte) (messageID uint64, e Entry, err error) {
	d := codec.Decoder{Data: value}
	messageID = d.Number()
	e = Entry{QoS: byte(d.Number()), Retained: d.Bool(), Released: d.Bool()}
	for len(d.Data) > 0 {
		first, second := string(d.Text()), string(d.Text())
		if second == "" && len(e.Subscriptions) > 0 {
			last := &e.Subscriptions[len(e.Subscriptions)-1]
			last.Removed, last.Purpose = true, policies.Purpose(first)
			continue
		}
		e.Subscriptions = append(e.Subscriptions, EntrySubscription{Group: first, Filter: policies.Filter(second)})
	}
	return messageID, e, d.Err
}
