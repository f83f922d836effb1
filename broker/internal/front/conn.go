package front

import (
	"crypto/x509"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/telos-mqtt/telos/broker/internal/link"
	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// mostUnread bounds what is held for a client that sends packets and never
// reads the answers. Messages do not count: none is written to a blocked link.
const mostUnread = 4 << 20

// Conn is one client's connection. Stop, Finish, Blocked and Guard may be called from any goroutine.
type Conn struct {
	server *Server
	link   *link.Link

	// These belong to whichever goroutine has the connection's turn.
	reader
	peer     Peer
	clientID string
	dialect  wire.Dialect
	accepted bool // the CONNACK is written
	ended    bool // the client has closed the connection or sent DISCONNECT

	outputTaken bool

	cause   atomic.Pointer[wire.Error] // why the broker ends the connection
	stopped atomic.Bool
	watchdog

	writeMu sync.Mutex // guards writes to link, and the fields below
	unread  int
	shut    bool
}

func newConn(server *Server, l *link.Link) *Conn {
	c := &Conn{server: server, link: l}
	c.beginWaiting()
	c.watch(server.config.ConnectTimeout)
	return c
}

// Remote returns the client's address.
func (c *Conn) Remote() netip.AddrPort { return c.link.Remote() }

// Local reports whether the client came by a listener on loopback.
func (c *Conn) Local() bool { return c.link.Local }

// Certificate returns the client's verified certificate, or nil.
func (c *Conn) Certificate() *x509.Certificate { return c.link.Certificate() }

// MaxPacketSize returns the size of the largest packet that the client may send.
func (c *Conn) MaxPacketSize() uint32 { return uint32(c.server.config.MaxPacketSize) }

// Blocked reports whether the client is behind with reading.
func (c *Conn) Blocked() bool { return c.link.Blocked() }

// OnReady sets what to call each time a Blocked connection has caught up.
func (c *Conn) OnReady(ready func()) { c.link.OnReady(func() { c.Guard(ready) }) }

// WillWait must be called by a Peer before it waits for anything but a lock. Other connections may be queued behind it
// on the same goroutine, and would be held up for some milliseconds.
func (c *Conn) WillWait() { c.link.Detach() }

// Output is the only way for another package to write to a Conn.
type Output struct{ conn *Conn }

// TakeOutput returns c's Output. The gate takes it while the CONNECT is decided on, and a second call panics, so that
// no message can reach a client by another way.
func (c *Conn) TakeOutput() Output {
	if c.outputTaken {
		panic("the output of a connection is taken twice")
	}
	c.outputTaken = true
	return Output{c}
}

// Send writes parts, which together are whole packets. It never waits for the client, and may be called from any
// goroutine.
func (o Output) Send(parts ...[]byte) { o.conn.send(parts...) }

func (c *Conn) send(parts ...[]byte) {
	size := 0
	for _, part := range parts {
		size += len(part)
	}
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	if c.shut || size == 0 {
		return
	}
	if c.link.Blocked() {
		c.unread += size
	} else {
		c.unread = 0
	}
	if c.unread > mostUnread {
		c.Stop(wire.Errorf(wire.QuotaExceeded, "the client has left %d bytes of answers unread", mostUnread))
		return
	}
	for _, part := range parts {
		if len(part) == 0 {
			continue
		}
		if _, err := c.link.Write(part); err != nil {
			c.link.FinishReading()
			return
		}
	}
}

// Stop ends the connection for cause, reading nothing more.
func (c *Conn) Stop(cause *wire.Error) {
	c.cause.CompareAndSwap(nil, cause)
	c.stopped.Store(true)
	c.link.StopReading()
}

// Finish ends the connection for cause, after the packets that have already arrived.
func (c *Conn) Finish(cause *wire.Error) {
	c.cause.CompareAndSwap(nil, cause)
	c.link.FinishReading()
}

// Ending reports whether Stop or Finish has been called.
func (c *Conn) Ending() bool { return c.cause.Load() != nil }

// end closes the connection. It is the last step of the last turn.
func (c *Conn) end() {
	c.link.EndTurns()
	c.Guard(c.finish)
	c.release()
	c.server.leave(c)
	c.link.Close()
}

// finish tells the Peer, and then the client, that the connection is over.
func (c *Conn) finish() {
	c.watch(0)
	if c.peer != nil {
		c.peer.Closed()
	}
	if cause := c.cause.Load(); cause != nil {
		c.report(cause)
	}
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	c.shut = true
}

func (c *Conn) report(cause *wire.Error) {
	log, what := c.server.config.Log.Info, "connection refused"
	if c.accepted {
		what = "connection closed"
		c.send(c.dialect.AppendDisconnect(nil, cause))
	} else if c.dialect.Version != 0 {
		c.send(c.dialect.AppendRefusal(nil, cause))
	}
	if cause.Code == wire.ShuttingDown {
		log = c.server.config.Log.Debug
	}
	log(what, "client", c.clientID, "remote", c.Remote().String(), "cause", cause.Reason)
}
