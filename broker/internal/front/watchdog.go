package front

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// watchdog ends a connection that stays silent for too long. It
// wakes once per period and looks, which costs less than a deadline per read.
type watchdog struct {
	// waitingSince is when the reader began to wait for more bytes, as a
	// time since start, or 0 while it is busy with a packet.
	waitingSince atomic.Int64

	timerMu sync.Mutex // guards timer
	timer   *time.Timer
}

// start anchors times that are kept as numbers to the monotonic clock.
var start = time.Now().Add(-time.Second)

// watch replaces the current watch; a limit of 0 ends it. Once the client has
// logged in, any part of a packet is a sign of life. Its CONNECT must come whole in time.
func (c *Conn) watch(limit time.Duration) {
	loggedIn := c.peer != nil
	c.timerMu.Lock()
	defer c.timerMu.Unlock()
	if c.timer != nil {
		c.timer.Stop()
	}
	c.timer = nil
	if limit == 0 {
		return
	}
	var timer *time.Timer
	timer = time.AfterFunc(limit, func() {
		c.timerMu.Lock()
		defer c.timerMu.Unlock()
		left := limit
		if since := c.waitingSince.Load(); since != 0 {
			left -= time.Since(start) - time.Duration(since)
		}
		if loggedIn {
			left = max(left, limit-time.Since(c.link.Heard()))
		}
		switch {
		case c.timer != timer:
		case left > 0:
			timer.Reset(left)
		case loggedIn:
			c.Stop(wire.Errorf(wire.KeepAliveTimeout,
				"nothing arrived for one and a half times the keep-alive of %s", limit*2/3))
		default:
			c.Stop(wire.Errorf(wire.ProtocolError, "no CONNECT within %s (--connect-timeout)", limit))
		}
	})
	c.timer = timer
}
