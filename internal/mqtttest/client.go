package mqtttest

import (
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
)

// Client is a connection that fails its test when something goes wrong. It has
// no goroutine: it reads only while the test waits for something, so a Client
// that is left alone is a stalled subscriber.
type Client struct {
	Conn    *Conn
	Options Options
	Connack Packet

	tb       testing.TB
	lastID   uint16
	inbox    []Packet // read, and not yet asked for
	markedBy string   // the topic of this connection's markers, once subscribed to
}

var serial atomic.Uint64

// Unique returns a name that begins with prefix and that this process has not used.
func Unique(prefix string) string { return fmt.Sprintf("%s%d", prefix, serial.Add(1)) }

// Open dials address, which is as for Dial, and sends nothing. The connection ends with the test.
func Open(tb testing.TB, address string, o Options) *Client {
	tb.Helper()
	o.Version = o.version()
	conn, err := Dial(address, o)
	if err != nil {
		tb.Fatalf("dialling %s: %v", address, err)
	}
	c := &Client{Conn: conn, Options: o, tb: tb}
	tb.Cleanup(c.Drop)
	return c
}

// Try sends CONNECT and reads CONNACK, whatever its code. An empty client id gets a unique one.
func Try(tb testing.TB, address string, o Options) *Client {
	tb.Helper()
	if o.ID == "" {
		o.ID = Unique("client")
	}
	c := Open(tb, address, o)
	c.SendBytes(o.Encode())
	c.Connack = c.Await(Connack)
	if len(c.inbox) > 0 {
		c.fatalf("%v came before CONNACK [MQTT-3.2.0-1]", c.inbox)
	}
	return c
}

// Join is Try for a client that must be let in.
func Join(tb testing.TB, address string, o Options) *Client {
	tb.Helper()
	c := Try(tb, address, o)
	if c.Connack.Code != 0 {
		c.fatalf("refused with %v", c.Connack)
	}
	return c
}

// Send writes packets as they are, in one piece.
func (c *Client) Send(packets ...Packet) {
	c.tb.Helper()
	if err := c.Conn.Send(packets...); err != nil {
		c.fatalf("sending: %v", err)
	}
}

// SendBytes writes b, whatever it holds.
func (c *Client) SendBytes(b []byte) {
	c.tb.Helper()
	if err := c.Conn.SendBytes(b); err != nil {
		c.fatalf("sending: %v", err)
	}
}

// NextID returns an unused packet id.
func (c *Client) NextID() uint16 {
	c.lastID = c.lastID%0xFFFF + 1
	return c.lastID
}

// Await returns the next packet of type t. Others are kept for later.
func (c *Client) Await(t Type) Packet {
	c.tb.Helper()
	p, open := c.await(t)
	if !open {
		c.fatalf("the connection ended before a %v came; unread: %v", t, c.inbox)
	}
	return p
}

func (c *Client) await(t Type) (p Packet, open bool) {
	c.tb.Helper()
	for seen := 0; ; seen++ {
		for seen == len(c.inbox) {
			if !c.read(t.String()) {
				return Packet{}, false
			}
		}
		if p := c.inbox[seen]; p.Type == t {
			c.inbox = slices.Delete(c.inbox, seen, seen+1)
			return p, true
		}
	}
}

// read takes in one packet, and reports whether the connection is still open.
func (c *Client) read(awaited string) bool {
	c.tb.Helper()
	p, err := c.Conn.Receive()
	timeout, _ := errors.AsType[net.Error](err)
	switch {
	case errors.Is(err, ErrIllegal):
		c.fatalf("%v", err)
	case errors.Is(err, os.ErrDeadlineExceeded) || timeout != nil && timeout.Timeout():
		c.fatalf("no %s came in %v; unread: %v", awaited, Patience, c.inbox)
	case err != nil:
		return false
	}
	if ack, due := AckOf(p); due && !c.Options.ManualAck {
		_ = c.Conn.Send(ack) // if the connection has ended, the next read says so
		if p.Type == Pubrel {
			return true
		}
	}
	if !strings.HasPrefix(p.Topic, MarkerRoot) || p.Topic == c.markedBy {
		c.inbox = append(c.inbox, p)
	}
	return true
}

// AckOf returns the packet that answers p, if one is due.
func AckOf(p Packet) (ack Packet, due bool) {
	switch {
	case p.Type == Publish && p.QoS == 1:
		return Packet{Type: Puback, ID: p.ID}, true
	case p.Type == Publish && p.QoS == 2:
		return Packet{Type: Pubrec, ID: p.ID}, true
	case p.Type == Pubrec && !p.Failed():
		return Packet{Type: Pubrel, ID: p.ID}, true
	case p.Type == Pubrel:
		return Packet{Type: Pubcomp, ID: p.ID}, true
	}
	return Packet{}, false
}

// Ack answers p, for a client with ManualAck.
func (c *Client) Ack(p Packet) {
	c.tb.Helper()
	if ack, due := AckOf(p); due {
		c.Send(ack)
	}
}

// Ping returns once the server has dealt with everything sent so far.
func (c *Client) Ping() {
	c.tb.Helper()
	c.Send(Packet{Type: Pingreq})
	c.Await(Pingresp)
}

// Unread returns, and forgets, the packets that have come and not been asked for.
func (c *Client) Unread() []Packet {
	unread := c.inbox
	c.inbox = nil
	return unread
}

// AwaitClose waits for the server to end the connection, and returns its
// DISCONNECT if it sent one. Unread has what came before.
func (c *Client) AwaitClose() Packet {
	c.tb.Helper()
	for open := true; open; {
		open = c.read("end of the connection")
	}
	c.Drop()
	last, _ := c.await(Disconnect)
	return last
}

// Disconnect leaves politely, and waits for the server to hang up.
func (c *Client) Disconnect(props ...Prop) {
	c.tb.Helper()
	c.Options.ManualAck = true // nothing may follow DISCONNECT
	c.Send(Packet{Type: Disconnect, Props: props})
	c.AwaitClose()
}

// Drop closes the socket without a word.
func (c *Client) Drop() { _ = c.Conn.Close() }

func (c *Client) fatalf(format string, args ...any) {
	c.tb.Helper()
	c.tb.Fatalf("%v client %q: %s", c.Options.Version, c.Options.ID, fmt.Sprintf(format, args...))
}
