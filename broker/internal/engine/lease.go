package engine

import (
	"time"

	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// A cluster, or a second server on the same database, acknowledges changes without a broker whose
// lease has run out. Such a broker may be behind, so it decides nothing until it has a lease again.

// leaseMargin is how much of its lease a node needs to begin on a batch, so
// that only a frozen process finds it gone by the time the batch is ready.
const leaseMargin = 100 * time.Millisecond

var errStale = wire.Errorf(wire.ServerUnavailable,
	"this server has lost touch with its database, or another has taken it over; connect to another")

// DisconnectAll ends every connection, so that the clients look for another server.
func (e *Engine) DisconnectAll(reason string) {
	for _, s := range e.registry.all() {
		s.locked(func() {
			if s.client != nil {
				s.client.conn.Stop(wire.Errorf(wire.ServerUnavailable, "%s", reason))
			}
		})
	}
}

func (e *Engine) stale() bool { return e.Lease != nil && e.Lease() < leaseMargin }

// lapsed is the last look at the lease before a write.
func (e *Engine) lapsed() bool { return e.Lease != nil && e.Lease() <= 0 }

// behind reports whether v may lack a change that bears on m. A denial under it is then left to the gate.
func (e *Engine) behind(m *message, v *view) bool {
	return e.Lease != nil && (m.revision > v.Revision() || e.stale())
}

// awaitLease holds up a packet that would be judged, or sealed, under a policy
// that may be out of date. It fails if the connection is ended meanwhile.
func (c *client) awaitLease() *wire.Error {
	const poll = 10 * time.Millisecond
	for c.engine.stale() {
		if c.Idle(); c.conn.Ending() {
			return errStale
		}
		time.Sleep(poll)
	}
	return nil
}
