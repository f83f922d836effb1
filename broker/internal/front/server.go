package front

import (
	"log/slog"
	"runtime/debug"
	"strconv"
	"sync"
	"time"

	mqtt "github.com/mochi-mqtt/server/v2"

	"github.com/telos-mqtt/telos/broker/internal/link"
	"github.com/telos-mqtt/telos/broker/internal/poller"
	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// Accept decides on a CONNECT. If it returns a Peer, that Peer's Closed is called in the end.
type Accept func(*Conn, *wire.Connect) (Peer, wire.Connack, *wire.Error)

// Peer is the broker's side of one accepted connection. Its methods are called
// one at a time, in the order of the packets; an error ends the connection.
type Peer interface {
	// Start is called once the CONNACK is written.
	Start()
	Publish(*wire.Publish) *wire.Error
	Ack(wire.Ack) *wire.Error
	Subscribe(*wire.Subscribe) *wire.Error
	Unsubscribe(id uint16, filters []string) *wire.Error
	Disconnect(wire.Disconnect) *wire.Error
	// Idle is called when all the packets that arrived together have been handled.
	Idle()
	// Closed is called when nothing more will be read. Writes still go out.
	Closed()
}

// Config says what a Server accepts.
type Config struct {
	Accept         Accept
	MaxPacketSize  int
	ConnectTimeout time.Duration
	Log            *slog.Logger
	OnPanic        func()
}

// Server speaks MQTT on links.
//
// Mochi's server takes each connection from its CONNECT to the CONNACK, and mochi's codec decodes SUBSCRIBE,
// UNSUBSCRIBE and DISCONNECT. It is never shown a message, a will, an acknowledgement or a real client id, so its own
// routing, in-flight maps and sessions stay empty and their flaws out of reach.
type Server struct {
	config Config
	mochi  *mqtt.Server
	poller *poller.Poller
	active sync.WaitGroup

	mu     sync.Mutex // guards the fields below
	conns  map[*Conn]struct{}
	serial uint64
	closed bool
}

// NewServer returns a Server, which must be closed.
func NewServer(config Config) (*Server, error) {
	capabilities := mqtt.NewDefaultServerCapabilities()
	capabilities.MaximumClientWritesPending = 0
	capabilities.TopicAliasMaximum = 0
	s := &Server{config: config, conns: map[*Conn]struct{}{}, mochi: mqtt.New(&mqtt.Options{
		Capabilities:            capabilities,
		ClientNetReadBufferSize: 16, // Conn does the buffering
		// Mochi's error paths log whole packets, passwords included.
		Logger: slog.New(slog.DiscardHandler),
	})}
	err := s.mochi.AddHook(&hook{}, nil)
	if err != nil {
		return nil, err
	}
	s.poller, err = poller.New()
	if err != nil {
		return nil, err
	}
	return s, nil
}

// Serve speaks MQTT on l until either side ends the connection. It may return before that.
func (s *Server) Serve(l *link.Link) {
	c, serial := s.enter(l)
	if c == nil {
		l.Close()
		return
	}
	c.Guard(func() { c.greet(strconv.FormatUint(serial, 10)) })
	if c.over() {
		c.end()
		return
	}
	c.takesTurns = l.TakeTurns(s.poller, c.turn)
	if c.takesTurns {
		c.turn()
	} else {
		go c.turn() // this goroutine's stack has grown large in the handshake
	}
}

// enter returns a Conn and a number that no other has, or nil if s is closed.
func (s *Server) enter(l *link.Link) (*Conn, uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, 0
	}
	c := newConn(s, l)
	s.serial++
	s.conns[c] = struct{}{}
	s.active.Add(1)
	return c, s.serial
}

func (s *Server) leave(c *Conn) {
	s.mu.Lock()
	delete(s.conns, c)
	s.mu.Unlock()
	s.active.Done()
}

// Close ends every connection with cause, and returns once each Peer is Closed.
func (s *Server) Close(cause *wire.Error) {
	s.mu.Lock()
	s.closed = true
	for c := range s.conns {
		c.Stop(cause)
	}
	s.mu.Unlock()
	s.active.Wait()
	s.poller.Close()
}

// Guard runs work for c, such that a panic ends this connection and no more.
func (c *Conn) Guard(work func()) {
	defer func() {
		if cause := recover(); cause != nil {
			c.server.config.Log.Error("panic; closing this connection", "remote", c.Remote().String(), "panic", cause,
				"stack", string(debug.Stack()))
			c.server.config.OnPanic()
			c.Stop(wire.Errorf(wire.Unspecified, "internal error"))
		}
	}()
	work()
}
