package load

import (
	"bytes"
	"slices"
	"sync/atomic"
	"time"
)

// subscriber checks and counts what one connection receives. Only its reader
// touches the fields that are not atomic, until the run is over.
type subscriber struct {
	*Client
	run     *run
	id      string
	seat    int      // its place in each publisher's reached
	sources []source // the publishers of its group; none if it must get nothing

	delivered              atomic.Uint64 // each owed message once
	duplicated, outOfOrder uint64
	latency                Histogram
	pong                   chan struct{}

	// The state of one read's worth of packets.
	now       int64
	measuring bool
	fresh     uint64
	moved     []*source
	acks      []byte
}

// source is what a subscriber knows of one publisher's messages.
type source struct {
	*publisher
	next    uint64
	missing []gap // skipped and not seen since, oldest first
	moved   bool
}

// gap is the messages from low up to but not including high.
type gap struct{ low, high uint64 }

// maxGaps bounds memory against a lossy broker. A message that turns up behind
// so many later gaps counts as one lost and one duplicated.
const maxGaps = 256

func (s *subscriber) begin() {
	s.now, s.measuring = s.run.now(), s.run.measuring.Load()
	s.fresh, s.moved, s.acks = 0, s.moved[:0], s.acks[:0]
}

func (s *subscriber) handle(in packet) error {
	switch {
	case in.isPublish():
		topic, id, payload, err := in.message()
		if err != nil {
			return err
		}
		switch in.qos() {
		case 1:
			s.acks = appendPacket(s.acks, puback, id)
		case 2:
			s.acks = appendPacket(s.acks, pubrec, id)
		}
		s.receive(topic, payload)
	case in.header == pubrel:
		s.acks = appendPacket(s.acks, pubcomp, in.body)
	case in.header == pingresp:
		select {
		case s.pong <- struct{}{}:
		default:
		}
	}
	return nil
}

func (s *subscriber) receive(topic, payload []byte) {
	from, stamp := s.identify(topic, payload)
	switch {
	case from == nil:
		s.run.wrong.Add(1)
		return
	case stamp.sequence >= from.next:
		from.advance(stamp.sequence)
		if !from.moved {
			from.moved, s.moved = true, append(s.moved, from)
		}
	case from.recover(stamp.sequence):
		s.outOfOrder++
	default:
		s.duplicated++
		return
	}
	s.fresh++
	if s.measuring {
		s.latency.Add(time.Duration(s.now - stamp.sent))
	}
}

// identify returns the publisher of a message, or nil unless the message is
// owed to s and is as it was sent.
func (s *subscriber) identify(topic, payload []byte) (*source, stamp) {
	if len(s.sources) == 0 || len(payload) != s.run.Payload ||
		!bytes.Equal(payload[stampSize:], s.run.filler[stampSize:]) {
		return nil, stamp{}
	}
	stamp := readStamp(payload)
	place := stamp.publisher - s.sources[0].index // wraps around for an earlier group
	if place >= uint32(len(s.sources)) {
		return nil, stamp
	}
	from := &s.sources[place]
	if s.run.Topics > 1 {
		end := len(topic) - 4
		if end < 0 || [4]byte(topic[end:]) != s.run.turn(stamp.sequence) {
			return nil, stamp
		}
		topic = topic[:end]
	}
	if string(topic) != from.topic || stamp.sequence >= from.sent.Load() {
		return nil, stamp
	}
	return from, stamp
}

func (s *subscriber) finish() error {
	if len(s.acks) > 0 {
		if _, err := s.conn.Write(s.acks); err != nil {
			return err
		}
	}
	s.delivered.Add(s.fresh)
	for _, from := range s.moved {
		from.moved = false
		from.reached[s.seat].Store(from.next)
		from.wake()
	}
	return nil
}

func (s *source) advance(sequence uint64) {
	if sequence > s.next {
		s.missing = append(s.missing[max(len(s.missing)-maxGaps+1, 0):], gap{s.next, sequence})
	}
	s.next = sequence + 1
}

// recover reports whether sequence was missing, and notes that it no longer is.
func (s *source) recover(sequence uint64) bool {
	for i, g := range slices.Backward(s.missing) {
		if g.low <= sequence && sequence < g.high {
			rest := slices.DeleteFunc([]gap{{g.low, sequence}, {sequence + 1, g.high}}, func(g gap) bool {
				return g.low == g.high
			})
			s.missing = slices.Replace(s.missing, i, i+1, rest...)
			return true
		}
	}
	return false
}
