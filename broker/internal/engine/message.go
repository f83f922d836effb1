package engine

import (
	"strings"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// messageOverhead is what a message is charged beside its bytes, so that empty ones are bounded too.
const messageOverhead = 192

// message is one published message. It is shared by all outboxes and, once routed, immutable but for onDisk.
type message struct {
	topic      string
	data       []byte // the encoded properties, then the payload
	origin     string // the publisher's session; see originOf
	expires    int64  // Unix microseconds; 0 if it does not
	revision   uint64 // in force when it was published
	published  int64  // Unix microseconds; 0 if an earlier release stored it
	stamp      uint64 // in a cluster: tells it from every other message, and orders retained ones
	consent    *policies.Consent
	narrowing  *narrowing // nil unless the publisher narrowed it
	onDisk     *storedMessage
	properties int32 // bytes of data
	qos        byte
	retain     bool
	volatile   bool // the broker's own, and not worth storing
}

// narrowing is the purposes that a publisher named for one message.
type narrowing struct {
	Terms []policies.Terms
	// Consents are Terms under the hierarchy at publication.
	Consents []*policies.Consent
}

// view is the policy and the time that one run of decisions is made under.
type view struct {
	*policies.Snapshot
	now time.Time
}

func (e *Engine) view() view { return view{e.gate.snapshot.Load(), time.Now()} }

// newMessage copies p. The message must be sealed before it is routed.
func newMessage(topic string, p *wire.Publish, origin string, terms []policies.Terms) *message {
	m := allocate(len(p.Forward) + len(p.Payload))
	m.topic, m.origin, m.properties, m.qos, m.retain = topic, origin, int32(len(p.Forward)), p.QoS, p.Retain
	copy(m.data[copy(m.data, p.Forward):], p.Payload)
	if len(terms) > 0 {
		m.narrowing = &narrowing{Terms: terms}
	}
	return m
}

// allocate returns a message with room for size bytes; a small one takes one allocation, not two.
func allocate(size int) *message {
	const small = 104
	if size > small {
		return &message{data: make([]byte, size)}
	}
	whole := &struct {
		message
		room [small]byte
	}{}
	whole.data = whole.room[:size]
	return &whole.message
}

// originOf names a session in the messages that it publishes. Neither part can hold a NUL.
func originOf(client string, identity policies.Identity) string {
	if identity.Principal == "" {
		return client
	}
	return client + "\x00" + identity.Principal
}

func (m *message) publisher() (client, principal string) {
	client, principal, _ = strings.Cut(m.origin, "\x00")
	return client, principal
}

// isFrom needs s.mu.
func (m *message) isFrom(s *session) bool {
	client, principal := m.publisher()
	return client == s.id && principal == s.identity.Principal
}

// seal binds m to the restrictions it is published under.
func (m *message) seal(v view, consent *policies.Consent) *message {
	m.revision, m.published, m.consent = v.Revision(), v.now.UnixMicro(), consent
	if m.narrowing != nil {
		for _, terms := range m.narrowing.Terms {
			m.narrowing.Consents = append(m.narrowing.Consents, v.Narrowing(terms))
		}
	}
	return m
}

// expireAfter starts the message expiry interval.
func (m *message) expireAfter(now time.Time, seconds uint32) {
	m.expires = now.Add(time.Duration(seconds) * time.Second).UnixMicro()
}

func (m *message) payload() []byte { return m.data[m.properties:] }

func (m *message) size() int { return len(m.topic) + len(m.data) + messageOverhead }

func (m *message) expired(now time.Time) bool { return m.expires != 0 && now.UnixMicro() > m.expires }

// secondsLeft rounds up, so that a message passed on at once keeps its whole interval.
func (m *message) secondsLeft(now time.Time) uint32 {
	return uint32((max(m.expires-now.UnixMicro(), 1) + 999_999) / 1_000_000)
}

// consentIn returns what the reservations on m's topic amount to in v.
func (m *message) consentIn(v *view) *policies.Consent {
	if m.revision == v.Revision() && m.consent.HoldsAt(v.now) {
		return m.consent
	}
	return v.Consent(m.topic, v.now)
}
