package engine

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// publishSys publishes the broker's figures under the names that Mosquitto's dashboards read.
func (e *Engine) publishSys() {
	stats := &e.Stats
	var due wakeups
	for name, value := range map[string]any{
		"version":                   "telos " + e.Version,
		"uptime":                    fmt.Sprintf("%d seconds", time.Since(e.started)/time.Second),
		"clients/connected":         stats.Connections.Load(),
		"clients/disconnected":      max(stats.Sessions.Load()-stats.Connections.Load(), 0),
		"clients/total":             stats.Sessions.Load(),
		"subscriptions/count":       stats.Subscriptions.Load(),
		"retained messages/count":   stats.Retained.Load(),
		"messages/received":         stats.Received.Load(),
		"messages/sent":             stats.Delivered.Load(),
		"publish/messages/received": stats.Received.Load(),
		"publish/messages/sent":     stats.Delivered.Load(),
		"publish/messages/dropped":  sum(stats.Dropped[:]),
		"publish/messages/denied":   sum(stats.Denied[:]),
		"policy/revision":           e.gate.snapshot.Load().Revision(),
	} {
		m := newMessage("$SYS/broker/"+name, &wire.Publish{Payload: fmt.Append(nil, value), Retain: true}, "", nil)
		m.volatile = true
		e.publish(m, nil, &due)
	}
	due.flush()
}

func sum(counters []atomic.Uint64) (total uint64) {
	for i := range counters {
		total += counters[i].Load()
	}
	return total
}
