package engine

import (
	"cmp"
	"runtime"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/ackqueue"
	"github.com/telos-mqtt/telos/broker/internal/front"
	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/broker/internal/stats"
	"github.com/telos-mqtt/telos/broker/internal/unreserved"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// mostUnacked bounds the messages in flight to a client that sets no lower Receive Maximum.
const mostUnacked = 1024

// Connection is one client's connection to its session. Only the goroutine that reads the client's packets may call
// its exported methods.
type Connection struct {
	engine   *Engine
	conn     *front.Conn
	exit     *gate.Exit
	session  *session
	id       string
	identity policies.Identity
	origin   message.Origin
	dialect  wire.Dialect
	done     chan struct{} // closed once it has left its session

	// These belong to the reading goroutine. A run is the packets that have arrived together; Idle ends it.
	now         time.Time        // of the run; zero between runs
	nowRevision uint64           // the revision that was in force at now
	rights      *policies.Rights // read it through Rights
	route       Route            // of the last message
	due         Wakeups          // other connections to write to after the run
	mustWrite   bool             // this connection must be written to after the run
	received    uint64           // messages in the run
	sampling    unreserved.Throttle
	will        *sessionstore.Will // until the session takes it

	// session.mu guards these.
	acks          ackqueue.Queue
	started       bool           // the CONNACK is written
	muted         bool           // no message may be written for now
	mutedUntil    journal.Ticket // no message may be written before this is durable
	flushAfter    journal.Ticket // the latest ticket that a flush has been arranged for
	flushPromised bool           // the connection is in somebody's Wakeups
	releasingID   uint16         // the abandoned identifier that a PUBREL has been sent for
	unacked       int
	window        int // the most that unacked may be
}

// NewConnection returns a Connection that has no session yet.
func (e *Engine) NewConnection(conn *front.Conn, request *wire.Connect, identity policies.Identity) *Connection {
	return &Connection{
		engine:   e,
		conn:     conn,
		exit:     e.Gate.NewExit(conn, request),
		id:       request.ClientID,
		identity: identity,
		origin:   message.OriginOf(request.ClientID, identity),
		dialect:  wire.DialectOf(request),
		done:     make(chan struct{}),
		rights:   e.Gate.Snapshot().Rights(identity, request.ClientID),
		window:   min(cmp.Or(int(request.ReceiveMax), mostUnacked), mostUnacked),
	}
}

// Sender returns who the client is.
func (c *Connection) Sender() policies.Sender {
	return policies.Sender{Identity: c.identity, Client: c.id}
}

// SessionKey names the client's session.
func (c *Connection) SessionKey() SessionKey { return keyFor(c.id, &c.identity) }

// Rights returns what the client's roles grant in snapshot.
func (c *Connection) Rights(snapshot *policies.Snapshot) *policies.Rights {
	if !c.rights.HoldIn(snapshot) {
		c.rights = snapshot.Rights(c.identity, c.id)
	}
	return c.rights
}

// View reads the snapshot anew at each call. It reads the clock only once for a run of packets under one revision.
func (c *Connection) View() gate.View {
	snapshot := c.engine.Gate.Snapshot()
	if c.now.IsZero() || c.nowRevision != snapshot.Revision() {
		c.now, c.nowRevision = time.Now(), snapshot.Revision()
	}
	return gate.View{Snapshot: snapshot, Now: c.now}
}

// RecordEvent puts a decision about this client into the decision log.
func (c *Connection) RecordEvent(event gate.Event) {
	c.session.locked(func() { c.session.recipient.RecordEvent(event) })
}

// StartWriting sends what is queued for the session. Call it once the CONNACK is written.
func (c *Connection) StartWriting() {
	c.conn.OnReady(c.flush)
	c.session.locked(func() { c.started = true })
	c.flush()
}

// Idle ends a run of packets. It writes the messages that the run has queued for others, and then the client's answers.
func (c *Connection) Idle() {
	const largestKeptRoute, wideFanOut = 256, 8
	if c.received > 0 {
		c.engine.Stats.Received.Add(c.received)
	}
	if len(c.due) > wideFanOut {
		runtime.Gosched() // other publishers that are ready can add to the same writes
	}
	c.due.Flush()
	if c.mustWrite {
		c.flush()
	}
	if cap(c.route.subs) > largestKeptRoute {
		c.route = Route{}
	}
	c.received, c.mustWrite, c.now = 0, false, time.Time{}
}

// Disconnect applies what a DISCONNECT says about the will and the session expiry.
func (c *Connection) Disconnect(d wire.Disconnect) *wire.Error {
	s := c.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if d.SessionExpiry != nil {
		if s.expiry == 0 && *d.SessionExpiry != 0 {
			return wire.Errorf(wire.ProtocolError,
				"a session that began without an expiry interval cannot be given one in DISCONNECT")
		}
		s.expiry = *d.SessionExpiry
	}
	if d.Code == wire.Success {
		s.will = nil
	}
	return nil
}

// Close sends the last acknowledgements and takes the connection off its session.
func (c *Connection) Close() {
	defer close(c.done)
	e, s := c.engine, c.session
	defer e.reviewAfter(s, func() {
		s.connection, s.since, s.unsaved = nil, time.Now(), true
		e.Stats.Connections.Add(-1)
		if s.expiry > 0 {
			s.discard(stats.Offline, func(waiting *entry) bool { return waiting.qos == 0 })
		}
	})
	var last journal.Ticket
	s.locked(func() { c.muted, last = true, c.acks.LastTicket() })
	c.Idle()
	err := e.Store.Wait(last)
	if err == nil {
		c.flush()
	}
	e.Log.Debug("client disconnected", "client", c.id)
}

// takeOver ends the connection for the sake of a newer one, and waits until it has left its session. It may be called
// from any goroutine.
func (c *Connection) takeOver() {
	c.conn.Finish(errTakenOver)
	<-c.done
}
