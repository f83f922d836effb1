package link

import (
	"io"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/buffers"
	"github.com/telos-mqtt/telos/broker/internal/poller"
)

// lingerTime bounds each of the two steps of a close. The first sends what is left. The second reads what the client
// still sends, since the kernel would otherwise reset the connection and discard our last packets.
const lingerTime = time.Second

// mostUnasked bounds the memory held for replies that TLS and WebSocket send by themselves. A client could keep
// requesting those and never read them.
const mostUnasked = 64 << 10

// socket is a TCP connection whose Write never blocks: what the kernel does
// not take at once is spilled to memory and sent by a goroutine. TLS and
// WebSocket sit on top of it and so never block either.
type socket struct {
	*net.TCPConn
	raw   syscall.RawConn
	slots atomic.Pointer[Slots] // it has one of them; nil once it is closed

	turns   atomic.Pointer[poller.Socket] // nil while reads wait
	reading attempt
	emptied bool // all that had arrived has been read in this turn

	// blocked is set while there is a spill, and for good after a write error.
	blocked atomic.Bool
	// asked is set during a Link's Write, whose caller bounds what it spills.
	asked atomic.Bool

	mu       sync.Mutex // guards the fields below
	spill    *buffers.Buffer
	unasked  int           // bytes spilled without being asked, since the client last caught up
	draining chan struct{} // closed when the spill has gone; nil if there is none
	broken   bool
	closing  bool
	unsent   int // the most that the kernel is to hold unsent; see pace
	onReady  func()
	writing  attempt
}

func newSocket(conn *net.TCPConn, slots *Slots) (*socket, error) {
	raw, err := conn.SyscallConn()
	s := &socket{TCPConn: conn, raw: raw, unsent: leastUnsent}
	s.slots.Store(slots)
	if err == nil {
		s.limitUnsent(s.unsent)
	}
	return s, err
}

// Write reports no errors: the reader meets the same one, once it has read
// all that the client sent before it.
func (s *socket) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	rest := p
	if s.draining == nil && !s.broken {
		n, err := s.tryWrite(p)
		rest, s.broken = p[n:], err != nil
	}
	if len(rest) == 0 {
		return len(p), nil
	}
	s.blocked.Store(true)
	if !s.asked.Load() {
		s.unasked += len(rest)
		if s.unasked > mostUnasked {
			s.stopReading()
		}
	}
	if !s.broken {
		s.spill = s.spill.Append(rest)
		if s.draining == nil {
			s.draining = make(chan struct{})
			go s.drain()
		}
	}
	return len(p), nil
}

func (s *socket) drain() {
	s.mu.Lock()
	for s.spill != nil && !s.broken {
		pending := s.spill
		s.spill = nil
		s.mu.Unlock()
		began := time.Now()
		_, err := s.TCPConn.Write(pending.Bytes)
		pending.Free()
		s.mu.Lock()
		s.pace(time.Since(began))
		s.broken = err != nil
	}
	close(s.draining)
	s.spill, s.draining, s.unasked = nil, nil, 0
	s.blocked.Store(s.broken)
	onReady := s.onReady
	s.mu.Unlock()
	if onReady != nil {
		onReady()
	}
}

func (s *socket) stopReading() {
	_ = s.SetReadDeadline(time.Unix(1, 0))
	if turns := s.turns.Load(); turns != nil {
		turns.Wake()
	}
}

// The layers above set write deadlines around writes that, here, do not wait.
// Left in place, one would fail the spill.

func (s *socket) SetWriteDeadline(time.Time) error { return nil }
func (s *socket) SetDeadline(t time.Time) error    { return s.SetReadDeadline(t) }

func (s *socket) Close() error {
	if slots := s.slots.Swap(nil); slots != nil {
		slots.open.Add(-1)
	}
	return s.TCPConn.Close()
}

// linger closes the socket in good order. Nobody else may be reading.
func (s *socket) linger() {
	s.mu.Lock()
	draining := s.draining
	s.closing = true
	s.mu.Unlock()
	// Errors mean that the connection is gone, which is the aim.
	if draining != nil {
		s.limitUnsent(mostUnsent) // what the kernel has, it goes on sending after the close
		_ = s.TCPConn.SetWriteDeadline(time.Now().Add(lingerTime))
		<-draining
	}
	_ = s.CloseWrite()
	_ = s.SetReadDeadline(time.Now().Add(lingerTime))
	_, _ = io.Copy(io.Discard, s.TCPConn)
	_ = s.Close()
}
