package front

import (
	"errors"
	"log/slog"
	"runtime/debug"
	"strconv"
	"sync"
	"time"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/telos-mqtt/telos/broker/internal/link"
	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// Accept decides on a CONNECT. If it returns a Peer, that Peer's Closed is called in the end.
type Accept func(*Conn, *wire.Connect) (Peer, wire.Connack, *wire.Error)

// Peer is the broker's side of one accepted connection. Its methods are called
// from one goroutine, in the order of the packets; an error ends the connection.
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
// Mochi drives each connection: it decodes CONNECT, SUBSCRIBE, UNSUBSCRIBE and
// DISCONNECT, and answers CONNECT and PINGREQ. It is never shown a message, a
// will, an acknowledgement or a real client id, so its own routing, in-flight
// maps and sessions stay empty and their flaws out of reach.
type Server struct {
	config Config
	mochi  *mqtt.Server
	active sync.WaitGroup

	mu     sync.Mutex // guards the fields below
	conns  map[*Conn]struct{}
	serial uint64
	closed bool
}

// NewServer returns a Server.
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
	return s, s.mochi.AddHook(&hook{}, nil)
}

// Serve speaks MQTT on l until either side ends the connection.
func (s *Server) Serve(l *link.Link) {
	c := newConn(s, l)
	defer l.Close()
	if !s.enter(c) {
		return
	}
	defer s.leave(c)
	c.Guard(func() {
		err := s.mochi.EstablishConnection("", mochiConn{c})
		if code, ok := errors.AsType[packets.Code](err); ok {
			c.Stop(wire.Errorf(wire.Malformed, "%s", code.Reason))
		} else if err != nil && !c.ended {
			c.Stop(wire.Errorf(wire.Malformed, "a packet is malformed"))
		}
	})
	c.Guard(c.finish)
}

func (s *Server) enter(c *Conn) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return false
	}
	s.serial++
	c.alias, s.conns[c] = strconv.FormatUint(s.serial, 10), struct{}{}
	s.active.Add(1)
	return true
}

func (s *Server) leave(c *Conn) {
	s.mochi.Clients.Delete(c.alias) // mochi forgets to after a panic or a failed CONNACK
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
