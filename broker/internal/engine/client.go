package engine

import (
	"cmp"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/telos-mqtt/telos/broker/internal/front"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// mostUnacked bounds the messages in flight to a client that sets no lower Receive Maximum.
const mostUnacked = 1024

var lastClientSerial atomic.Uint64

// client is one connection to a session.
type client struct {
	engine   *Engine
	conn     *front.Conn
	session  *session
	serial   uint64
	id       string
	identity policies.Identity
	origin   string // of its messages
	dialect  wire.Dialect
	bridge   bool          // an MQTT 3 bridge; in MQTT 5 one asks for the options it needs
	stamp    uint64        // of its claim, in a cluster
	done     chan struct{} // closed once it has left its session

	// These belong to the reading goroutine.
	now         time.Time        // of the run of packets at hand; zero between runs
	nowRevision uint64           // in force at now
	rights      *policies.Rights // read it through rightsIn
	route       route
	aliasedIn   map[uint16]string
	due         wakeups
	mustWrite   bool
	received    uint64
	refusals    uint64
	commands    *rate.Limiter
	will        *will // until the session takes it
	loginTimer  *time.Timer
	sighted     time.Time

	writeMu sync.Mutex // held from filling a batch to writing it, which keeps batches in order
	cutOff  bool       // a batch went unwritten, so no later one may follow it; writeMu guards it

	// session.mu guards these.
	answers
	started     bool           // the CONNACK is written
	muted       bool           // no message may be written for now
	quietUntil  journal.Ticket // nor before this is on disk
	awaited     journal.Ticket // the latest that a wake-up has been asked for
	scheduled   bool           // somebody has undertaken to flush
	reclaiming  uint16         // the spent identifier that a PUBREL has been sent for
	unacked     int
	window      int
	aliasedOut  map[string]uint16
	mostAliases int
}

func newClient(e *Engine, conn *front.Conn, request *wire.Connect, identity policies.Identity) *client {
	const mostOutboundAliases = 128
	return &client{
		engine: e, conn: conn, serial: lastClientSerial.Add(1), id: request.ClientID, identity: identity,
		origin: originOf(request.ClientID, identity), dialect: wire.DialectOf(request), done: make(chan struct{}),
		bridge:      request.Bridge && request.Version != wire.V5,
		rights:      e.gate.snapshot.Load().Rights(identity, request.ClientID),
		window:      min(cmp.Or(int(request.ReceiveMax), mostUnacked), mostUnacked),
		mostAliases: min(int(request.TopicAliasMax), mostOutboundAliases),
	}
}

func (c *client) rightsIn(snapshot *policies.Snapshot) *policies.Rights {
	if !c.rights.HoldIn(snapshot) {
		c.rights = snapshot.Rights(c.identity, c.id)
	}
	return c.rights
}

func (c *client) sender() policies.Sender { return policies.Sender{Identity: c.identity, Client: c.id} }

// view reads the snapshot anew for each packet, and the clock once for each run of them under one revision.
func (c *client) view() view {
	snapshot := c.engine.gate.snapshot.Load()
	if c.now.IsZero() || c.nowRevision != snapshot.Revision() {
		c.now, c.nowRevision = time.Now(), snapshot.Revision()
	}
	return view{snapshot, c.now}
}

// Start sends what the session is owed.
func (c *client) Start() {
	if expires := c.identity.Expires; !expires.IsZero() {
		c.loginTimer = time.AfterFunc(time.Until(expires), func() {
			c.conn.Stop(wire.Errorf(wire.ConnectTimePassed, "the token or certificate has expired; connect again with a new one"))
		})
	}
	c.conn.OnReady(c.flush)
	c.session.locked(func() { c.started = true })
	c.flush()
	c.sendPendingErasures()
}

// Idle writes what the last run of packets has made due: first to others, then the answers.
func (c *client) Idle() {
	const mostRemembered, wideFanOut = 256, 8
	if c.received > 0 {
		c.engine.Stats.Received.Add(c.received)
	}
	if len(c.due) > wideFanOut {
		runtime.Gosched() // other publishers that are ready add to the same writes
	}
	c.due.flush()
	if c.mustWrite {
		c.flush()
	}
	if cap(c.route.subs) > mostRemembered {
		c.route = route{}
	}
	c.received, c.mustWrite, c.now = 0, false, time.Time{}
}

// Disconnect takes the client's last word on its will and its session.
func (c *client) Disconnect(d wire.Disconnect) *wire.Error {
	s := c.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if d.SessionExpiry != nil {
		if s.expiry == 0 && *d.SessionExpiry != 0 {
			return wire.Errorf(wire.ProtocolError, "a session that began without an expiry interval cannot be given one in DISCONNECT")
		}
		s.expiry = *d.SessionExpiry
	}
	if d.Code == wire.Success {
		s.will = nil
	}
	return nil
}

// Closed sends the last answers and takes the client off its session.
func (c *client) Closed() {
	defer close(c.done)
	e, s := c.engine, c.session
	defer e.reviewAfter(s, func() {
		s.client, s.since, s.unsaved = nil, time.Now(), true
		e.Stats.Connections.Add(-1)
		if s.expiry > 0 {
			s.discard(droppedOffline, func(queued *entry) bool { return queued.qos == 0 })
		}
	})
	if c.loginTimer != nil {
		c.loginTimer.Stop()
	}
	var last journal.Ticket
	s.locked(func() { c.muted, last = true, c.lastTicket() })
	c.Idle()
	if e.store.Wait(last) == nil {
		c.flush()
	}
	e.Log.Debug("client disconnected", "client", c.id)
}
