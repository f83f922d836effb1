package gate

import (
	"time"

	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// A cluster, or a second server on the same database, acknowledges changes without a broker whose lease has run out.
// The policy of such a broker may be out of date, so it decides nothing until it has a lease again.

// LeaseMargin is how much of its lease a broker needs to begin a batch. Only a process that has been frozen finds
// the lease gone by the time the batch is ready.
const LeaseMargin = 100 * time.Millisecond

// ErrStale is what a client is told when the lease has run out.
var ErrStale = wire.Errorf(wire.ServerUnavailable,
	"this server has lost touch with its database, or another has taken it over; connect to another")

// Stale reports whether too little of the lease is left to trust the policy.
func (g *Gate) Stale() bool { return g.config.Lease != nil && g.config.Lease() < LeaseMargin }

// Held reports whether messages must wait in their outboxes for now.
func (g *Gate) Held() bool { return g.config.Held != nil && g.config.Held() || g.Stale() }

// lapsed is the last check of the lease before a write.
func (g *Gate) lapsed() bool { return g.config.Lease != nil && g.config.Lease() <= 0 }

// MayBeOutdated reports whether v may lack a change that affects m. A denial under such a view must not be final.
func (g *Gate) MayBeOutdated(v *View, m *message.Message) bool {
	return g.config.Lease != nil && (m.Revision() > v.Revision() || g.Stale())
}
