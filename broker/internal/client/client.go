package client

import (
	"time"

	"golang.org/x/time/rate"

	"github.com/telos-mqtt/telos/broker/internal/engine"
	"github.com/telos-mqtt/telos/broker/internal/front"
	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// client is the front.Peer of one connection. Acknowledgements, DISCONNECT and Idle need no checks here, so they go
// straight to the embedded Connection.
type client struct {
	*engine.Connection
	engine   *engine.Engine
	acceptor *Acceptor
	conn     *front.Conn
	id       string
	version  wire.Version
	bridge   bool // it is an MQTT 3 bridge; in MQTT 5, a bridge asks for the options that it needs

	topicAliases map[uint16]string
	refusals     uint64        // how many of its messages have been refused
	prefetched   int           // how many of the next messages have had their reservations prefetched
	commandRate  *rate.Limiter // nil until the first command
	loginExpiry  *time.Timer   // nil if its credentials do not expire
}

func (c *client) principal() string { return c.Sender().Identity.Principal }

// Start sends what has been waiting for the client.
func (c *client) Start() {
	expires := c.Sender().Identity.Expires
	if !expires.IsZero() {
		c.loginExpiry = time.AfterFunc(time.Until(expires), func() {
			c.conn.Stop(wire.Errorf(wire.ConnectTimePassed,
				"the token or certificate has expired; connect again with a new one"))
		})
	}
	c.StartWriting()
	c.sendPendingErasures()
}

// Closed takes the client off its session.
func (c *client) Closed() {
	if c.loginExpiry != nil {
		c.loginExpiry.Stop()
	}
	c.Close()
}

// awaitLease holds up a packet that would be checked, or sealed, under a policy that may be out of date. It fails if
// the connection is ended meanwhile.
func (c *client) awaitLease() *wire.Error {
	const poll = 10 * time.Millisecond
	for c.engine.Gate.Stale() {
		c.conn.WillWait()
		c.Idle()
		if c.conn.Ending() {
			return gate.ErrStale
		}
		time.Sleep(poll)
	}
	return nil
}

// sendPendingErasures repeats each erasure notice that the client has not confirmed.
func (c *client) sendPendingErasures() {
	topic := c.engine.Parser.ErasuresTopic()
	if c.acceptor.Erasures == nil || !c.IsSubscribed(topic) {
		return
	}
	c.Idle()
	ctx, cancel := c.acceptor.controlContext()
	defer cancel()
	notices, err := c.acceptor.Erasures.PendingErasures(ctx, c.Sender())
	if err != nil {
		c.engine.Log.Warn("cannot look up erasure notices; they are sent at the client's next connection",
			"client", c.id, "error", err)
	}
	for _, notice := range notices {
		c.SendNotice(topic, wire.Publish{Payload: notice})
	}
	c.Idle()
}
