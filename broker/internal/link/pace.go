package link

import (
	"sync/atomic"
	"time"
)

// Whatever the kernel has taken goes out before a later answer. Left alone it takes megabytes, and a slow reader
// gives up on its PINGRESP. So it is given what the client reads in a moment, and the rest waits in the outbox.
const (
	leastUnsent = 16 << 10
	mostUnsent  = 4 << 20
)

// pace fits the kernel's share to how long the client took to make room for a spill. s.mu must be held.
func (s *socket) pace(waited time.Duration) {
	const quick, slow = 10 * time.Millisecond, 250 * time.Millisecond
	before := s.unsent
	switch {
	case s.closing:
	case waited < quick:
		s.unsent = min(2*s.unsent, mostUnsent)
	case waited > slow:
		s.unsent = leastUnsent
	}
	if s.unsent != before {
		s.limitUnsent(s.unsent)
	}
}

// start anchors times that are kept as numbers to the monotonic clock.
var start = time.Now()

// timedSocket notes when bytes last came. TLS needs that, since it hands on nothing until a record is whole, which
// takes long on a slow line.
type timedSocket struct {
	*socket
	heard atomic.Int64 // a time since start
}

func (s *timedSocket) Read(p []byte) (int, error) {
	n, err := s.socket.Read(p)
	if n > 0 {
		s.heard.Store(int64(time.Since(start)))
	}
	return n, err
}

// Heard returns when bytes last came that Read may not have returned yet, or a time long past if there are none.
func (l *Link) Heard() time.Time {
	if l.timed == nil {
		return start
	}
	return start.Add(time.Duration(l.timed.heard.Load()))
}

// discountHeard is for bytes that turn out not to be MQTT.
func (l *Link) discountHeard() {
	if l.timed != nil {
		l.timed.heard.Store(0)
	}
}
