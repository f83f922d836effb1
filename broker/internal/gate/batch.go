package gate

import (
	"sync"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/ackqueue"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/tally"
	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// batchBytes is the size at which a batch is full. It bounds what has been decided and cannot be called back.
const batchBytes = 32 << 10

// largePayload is the size from which copying a payload costs more than giving it a write of its own.
const largePayload = 3 * batchBytes

// Batch is the packets of one write.
type Batch struct {
	exit      *Exit
	recipient *Recipient
	view      View // zero until OpenForMessages

	out        []byte
	large      []byte // a payload that is not copied, and belongs at out[largeAt]
	largeAt    int
	properties []byte // those that the broker adds to the message at hand
	delivered  uint64
	decisions  *tally.Tally
}

var batches = sync.Pool{New: func() any { return &Batch{} }}

func newBatch(x *Exit, r *Recipient) *Batch {
	b := batches.Get().(*Batch)
	b.exit, b.recipient = x, r
	return b
}

func (b *Batch) free() {
	if cap(b.out) <= 4*batchBytes {
		*b = Batch{out: b.out[:0], properties: b.properties}
		batches.Put(b)
	}
}

func (b *Batch) fillAndUnlock(fill func(*Batch), sessionLock *sync.Mutex) {
	defer sessionLock.Unlock()
	defer func() { b.decisions = b.recipient.takeTally() }()
	fill(b)
}

// parts returns the bytes to write, in order.
func (b *Batch) parts() (before, large, after []byte) {
	return b.out[:b.largeAt], b.large, b.out[b.largeAt:]
}

// CutOff reports whether an earlier batch went unwritten. This one will not be written either.
func (b *Batch) CutOff() bool { return b.exit.cutOff }

// Full reports whether the batch is large enough to be written.
func (b *Batch) Full() bool { return len(b.out)+len(b.large) >= batchBytes }

// AddReadyAcks adds the acknowledgements that no longer wait for disk.
func (b *Batch) AddReadyAcks(q *ackqueue.Queue, disk *journal.Journal) {
	b.out = q.TakeReady(b.out, disk)
}

// AddPubrel adds a PUBREL.
func (b *Batch) AddPubrel(id uint16) {
	b.out = b.exit.dialect.AppendAck(b.out, wire.Ack{Type: wire.TypePubrel, ID: id}, "")
}

// OpenForMessages reads the policy that the batch's messages are decided under. No message may be added before it has
// returned true. It returns false while the Gate is Held.
func (b *Batch) OpenForMessages() bool {
	if b.exit.gate.Held() {
		return false
	}
	b.view = b.exit.gate.View()
	return true
}

// Now returns the time that the batch's messages are decided at.
func (b *Batch) Now() time.Time { return b.view.Now }

// Header holds the parts of a PUBLISH that depend on the message's place in an outbox.
type Header struct {
	PacketID uint16
	QoS      byte
	Retain   bool // it is sent because of a SUBSCRIBE
	Dup      bool // it has been sent before
}

// Outcome says what became of a message that was offered to a Batch.
type Outcome byte

// The outcomes.
const (
	Denied   Outcome = iota // the policy forbids it
	TooLarge                // it passes the client's Maximum Packet Size
	Added
)

// AddMessage decides on m for each of subs, and adds it if at least one of them is allowed it. It returns the QoS
// that m goes out at. The first time, that is no higher than the allowed subscriptions ask for.
func (b *Batch) AddMessage(m *message.Message, subs []*Subscription, h Header) (Outcome, byte) {
	r := b.recipient
	decision := r.Decide(subs, m, &b.view)
	if !decision.Allowed() {
		r.noteDecision(m, &b.view)
		return Denied, 0
	}
	if !h.Dup {
		h.QoS = min(h.QoS, decision.qos)
	}
	for _, sub := range decision.allowed {
		h.Retain = h.Retain || sub.RetainAsPublished && m.Retain()
	}
	outcome := b.encode(m, decision.allowed, h)
	if outcome == Added {
		b.delivered++
		r.noteDecision(m, &b.view)
	}
	return outcome, h.QoS
}

// AddNotice adds a notice from the broker, which needs no decision. It denies any other message.
func (b *Batch) AddNotice(m *message.Message) Outcome {
	if !m.IsNotice() {
		return Denied
	}
	return b.encode(m, nil, Header{})
}
