package link

import (
	"sync/atomic"
	"time"
)

// A PINGRESP has to wait behind all that the kernel has already taken. By default that can be megabytes, and a slow
// client would time out. The kernel is therefore given only what the client can read in a moment, and the rest waits in
// the outbox.
const (
	leastUnsent = 16 << 10
	mostUnsent  = 4 << 20
)

// pace adjusts how much the kernel may hold, by how long the client took to read the last backlog. s.mu must be held.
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

// timedSocket notes when bytes last arrived. The keep-alive needs that under TLS, which returns nothing until a whole
// record has arrived. On a slow network that can take long.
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

// discountHeard keeps bytes that turn out not to be MQTT from counting for the keep-alive.
func (l *Link) discountHeard() {
	if l.timed != nil {
		l.timed.heard.Store(0)
	}
}
