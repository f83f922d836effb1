package message

import (
	"strings"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// Overhead is what a message counts against limits beside its bytes, so that empty messages are bounded too.
const Overhead = 192

// Message is one published message, or a notice from the broker to one client.
type Message struct {
	topic     string
	data      []byte // the encoded properties, then the payload
	origin    Origin
	expires   int64  // Unix microseconds; 0 if it never expires
	revision  uint64 // of the policy when it was published
	published int64  // Unix microseconds; 0 if an earlier release stored it
	stamp     uint64
	consent   *policies.Consent // nil for a notice
	narrowing *Narrowing

	// OnDisk is nil while the message is not stored. Only package sessionstore uses it, under its own lock.
	OnDisk *DiskPlace

	propertyBytes int32
	qos           byte
	retain        bool
	volatile      bool
}

// DiskPlace is where a message is on disk. It is stored once, however many sessions have it queued.
type DiskPlace struct {
	ID      uint64
	Entries int // how many stored outbox entries refer to it
}

// Narrowing holds the purposes that a publisher named for one message.
type Narrowing struct {
	Terms []policies.Terms
	// Consents has each of Terms as the purpose hierarchy read it when the message was published.
	Consents []*policies.Consent
}

// Origin names the session that published a message.
type Origin string

// OriginOf joins a client id and a principal with a NUL, which neither can hold.
func OriginOf(client string, identity policies.Identity) Origin {
	if identity.Principal == "" {
		return Origin(client)
	}
	return Origin(client + "\x00" + identity.Principal)
}

// Publisher returns who published m.
func (m *Message) Publisher() (client, principal string) {
	client, principal, _ = strings.Cut(string(m.origin), "\x00")
	return client, principal
}

// Topic returns the topic.
func (m *Message) Topic() string { return m.topic }

// Payload returns the payload, which the caller must not change.
func (m *Message) Payload() []byte { return m.data[m.propertyBytes:] }

// Properties returns the publisher's MQTT 5 properties in encoded form, which the caller must not change.
func (m *Message) Properties() []byte { return m.data[:m.propertyBytes] }

// QoS returns the QoS that m was published at.
func (m *Message) QoS() byte { return m.qos }

// Retain reports whether the publisher asked for m to be retained.
func (m *Message) Retain() bool { return m.retain }

// Volatile reports whether m is one of this node's $SYS figures, which are not worth storing.
func (m *Message) Volatile() bool { return m.volatile }

// Size returns what m counts against limits.
func (m *Message) Size() int { return len(m.topic) + len(m.data) + Overhead }

// HasExpiry reports whether m has a message expiry interval.
func (m *Message) HasExpiry() bool { return m.expires != 0 }

// Expired reports whether m's expiry interval has passed.
func (m *Message) Expired(now time.Time) bool { return m.Glimpse().Expired(now) }

// Glimpse is as much of a message as it takes to find it for an erasure, or for its expiry.
type Glimpse struct {
	Topic   string
	Expires int64 // Unix microseconds; 0 if it never expires
}

// Glimpse returns what Peek would find in m's encoding.
func (m *Message) Glimpse() Glimpse { return Glimpse{m.topic, m.expires} }

// Expired reports whether the expiry interval has passed.
func (g Glimpse) Expired(now time.Time) bool { return g.Expires != 0 && now.UnixMicro() > g.Expires }

// SecondsLeft rounds up, so that a message that is passed on at once keeps its whole interval.
func (m *Message) SecondsLeft(now time.Time) uint32 {
	return uint32((max(m.expires-now.UnixMicro(), 1) + 999_999) / 1_000_000)
}

// Revision returns the revision of the policy that m was published under.
func (m *Message) Revision() uint64 { return m.revision }

// PublishedAt returns when m was published. It is zero if the release that stored m did not keep that.
func (m *Message) PublishedAt() time.Time {
	if m.published == 0 {
		return time.Time{}
	}
	return time.UnixMicro(m.published).UTC()
}

// PublishedConsent returns what the reservations on m's topic allowed when m was published.
func (m *Message) PublishedConsent() *policies.Consent { return m.consent }

// CurrentConsent returns what the reservations on m's topic allow now.
func (m *Message) CurrentConsent(snapshot *policies.Snapshot, now time.Time) *policies.Consent {
	if m.revision == snapshot.Revision() && m.consent.HoldsAt(now) {
		return m.consent
	}
	return snapshot.Consent(m.topic, now)
}

// Narrowing returns the purposes that the publisher named, or nil if it named none.
func (m *Message) Narrowing() *Narrowing { return m.narrowing }

// IsNotice reports whether m came from NewNotice.
func (m *Message) IsNotice() bool { return m.consent == nil }
