package load

import (
	"encoding/binary"
	"sync"
	"sync/atomic"
	"time"
)

// inlineBytes is a window so small that any socket's buffer takes it whole.
const inlineBytes = 8 << 10

// publisher keeps a window of messages in flight. A message leaves the window
// when every subscriber has it (or has got a later one) and, above QoS 0, when
// the broker has acknowledged it.
type publisher struct {
	*Client
	run      *run
	index    uint32
	topic    string // without the digits of its turn
	template []byte // one PUBLISH, whose last Payload bytes are the payload

	sent     atomic.Uint64
	acked    atomic.Uint64
	forgiven atomic.Uint64   // messages before this one are waited for no longer
	reached  []atomic.Uint64 // for each subscriber, one past the latest message it got

	writing sync.Mutex // guards out and keeps messages in order on the wire
	out     []byte

	releases []byte // PUBRELs to write; the reader's

	// For the watchdog alone: what was sent when it last saw the window move.
	lastSent  uint64
	lastMoved time.Time
}

// limit returns how many messages may have been sent by now.
func (p *publisher) limit() uint64 {
	done := p.sent.Load()
	if p.run.QoS > 0 {
		done = min(done, p.acked.Load())
	}
	for i := range p.reached {
		done = min(done, p.reached[i].Load())
	}
	return max(done, p.forgiven.Load()) + uint64(p.run.Window)
}

// wake fills the window if it has room. A reader does that itself, which saves
// waking a goroutine, unless the write could block and so stop it reading.
func (p *publisher) wake() {
	switch {
	case p.limit() <= p.sent.Load():
	case len(p.template)*p.run.Window <= inlineBytes:
		p.fill()
	default:
		go p.fill()
	}
}

func (p *publisher) fill() {
	p.writing.Lock()
	defer p.writing.Unlock()
	for p.run.publishing.Load() {
		next, limit := p.sent.Load(), p.limit()
		if next >= limit {
			return
		}
		p.out = p.out[:0]
		for now := p.run.now(); next < limit && len(p.out) < 64<<10; next++ {
			p.out = append(p.out, p.template...)
			payload := len(p.out) - p.run.Payload
			stamp{p.index, next, now}.put(p.out[payload:])
			topicEnd := payload
			if p.run.QoS > 0 {
				topicEnd -= 2
				binary.BigEndian.PutUint16(p.out[topicEnd:], uint16(next%0xffff+1))
			}
			if p.run.Topics > 1 {
				*(*[4]byte)(p.out[topicEnd-4:]) = p.run.turn(next)
			}
		}
		p.sent.Store(next)
		if _, err := p.conn.Write(p.out); err != nil {
			p.run.fail(err)
			return
		}
		if next == limit {
			return
		}
	}
}

// watch gives up on a window that has stood still, so that a broker which
// loses all of one is measured on.
func (p *publisher) watch(now time.Time) {
	sent := p.sent.Load()
	if sent == p.lastSent && now.Sub(p.lastMoved) < p.run.Patience {
		return
	}
	if sent == p.lastSent {
		p.forgiven.Store(sent)
		go p.fill()
	}
	p.lastSent, p.lastMoved = sent, now
}

func (p *publisher) begin() { p.releases = p.releases[:0] }

func (p *publisher) handle(in packet) error {
	switch {
	case in.header == puback || in.header == pubcomp:
		p.acked.Add(1)
	case in.header == pubrec:
		p.releases = appendPacket(p.releases, pubrel, in.body)
	case in.isPublish():
		p.run.wrong.Add(1)
	}
	return nil
}

func (p *publisher) finish() error {
	if len(p.releases) > 0 {
		if _, err := p.conn.Write(p.releases); err != nil {
			return err
		}
	}
	p.wake()
	return nil
}
