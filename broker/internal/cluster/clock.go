package cluster

import (
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/message"
)

// clock makes the stamps that order events across nodes. An event that follows from another has the higher stamp,
// whatever the machines' own clocks say.
type clock struct {
	last atomic.Uint64
	node uint64 // the low bits of each stamp
}

func (c *clock) next(now time.Time) uint64 {
	wall := uint64(max(now.Sub(message.StampEpoch).Microseconds(), 0))
	for {
		last := c.last.Load()
		next := max(wall, last>>message.StampNodeBits+1)<<message.StampNodeBits | c.node
		swapped := c.last.CompareAndSwap(last, next)
		if swapped {
			return next
		}
	}
}

// observe makes all later stamps higher than stamp.
func (c *clock) observe(stamp uint64) {
	for last := c.last.Load(); stamp > last; last = c.last.Load() {
		c.last.CompareAndSwap(last, stamp)
	}
}
