package gate

import (
	"sync"

	"github.com/telos-mqtt/telos/broker/internal/front"
	"github.com/telos-mqtt/telos/broker/internal/wire"
)

var errUnrecorded = wire.Errorf(wire.ServerUnavailable,
	"the decision log has no room, and nothing is delivered without a record")

// Exit is one connection's way through the gate.
type Exit struct {
	gate    *Gate
	stripe  *stripe
	conn    *front.Conn
	output  front.Output
	dialect wire.Dialect

	mu      sync.Mutex // is held from filling a batch to writing it, which keeps batches in order; guards the rest
	cutOff  bool       // a batch went unwritten, so no later one may follow it
	aliases topicAliases
}

// NewExit takes conn's output, so that nothing else can write to it.
func (g *Gate) NewExit(conn *front.Conn, request *wire.Connect) *Exit {
	return &Exit{
		gate:    g,
		stripe:  &g.stripes[g.exits.Add(1)%uint64(len(g.stripes))],
		conn:    conn,
		output:  conn.TakeOutput(),
		dialect: wire.DialectOf(request),
		aliases: topicAliases{most: min(int(request.TopicAliasMax), mostTopicAliases)},
	}
}

// Write has fill put packets into a batch, records the decisions on them, and writes them to the client. It reports
// false if the batch could not be written; the connection is ending then.
//
// sessionLock is the lock that guards r. Write holds it while fill runs. fill must not wait, nor keep the batch.
func (x *Exit) Write(r *Recipient, sessionLock *sync.Mutex, fill func(*Batch)) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	// The session's lock comes first. A writer that waited for it inside the gate would hold up every policy change.
	sessionLock.Lock()
	x.stripe.RLock()
	defer x.stripe.RUnlock()

	b := newBatch(x, r)
	defer b.free()
	b.fillAndUnlock(fill, sessionLock)

	g := x.gate
	recorded := b.decisions.Record(g.config.Recorder)
	switch {
	case !recorded:
		x.stop(errUnrecorded)
	case b.delivered > 0 && g.lapsed():
		x.stop(ErrStale) // the process was frozen after it had filled the batch
	}
	if x.cutOff {
		return false
	}
	x.output.Send(b.parts())
	if b.delivered > 0 {
		g.config.Stats.Delivered.Add(b.delivered)
	}
	return true
}

// stop ends the connection. A batch cannot be put back into the outbox, so one that must not be written is treated
// like one that a broken connection has lost: its QoS 1 and 2 messages are sent again on the next connection.
func (x *Exit) stop(cause *wire.Error) {
	x.conn.Stop(cause)
	x.cutOff = true
}
