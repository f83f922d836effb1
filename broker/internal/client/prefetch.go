package client

import "github.com/telos-mqtt/telos/policies"

const (
	// manyReservations is about where reservations stop fitting the processor's caches.
	manyReservations = 30_000
	prefetchedTopics = 32
)

// prefetch is called for a message whose topic differs from the last. A gateway sends long runs of those, and looking
// up their reservations one by one would mostly wait for memory.
func (c *client) prefetch(snapshot *policies.Snapshot) {
	if c.prefetched > 0 {
		c.prefetched--
		return
	}
	if snapshot.Counts().Reservations < manyReservations {
		return
	}
	var room [prefetchedTopics][]byte
	topics := c.conn.UpcomingTopics(room[:0])
	c.prefetched = len(topics)
	if len(topics) > 1 {
		snapshot.Prefetch(topics)
	}
}
