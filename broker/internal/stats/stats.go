package stats

import (
	"math/bits"
	"slices"
	"sync/atomic"

	"github.com/telos-mqtt/telos/policies"
)

// DropCause says why a message that was allowed did not go out.
type DropCause int

// The causes of a drop.
const (
	QueueFull DropCause = iota
	TooLarge
	RetainedFull
	LinkFull
	NodeGone
	Expired
	Offline
	Unsubscribed
	SessionEnded
	Erased
	Shutdown
)

// DropCauses names the counters in Stats.Dropped.
var DropCauses = [...]string{
	QueueFull: "queue_full", TooLarge: "too_large", RetainedFull: "retained_full", LinkFull: "link_full",
	NodeGone: "node_gone", Expired: "expired", Offline: "offline", Unsubscribed: "unsubscribed",
	SessionEnded: "session_ended", Erased: "erased", Shutdown: "shutdown",
}

// DenialReasons names the counters in Stats.Denied.
var DenialReasons = [...]policies.Reason{
	policies.ReasonProhibited, policies.ReasonNotAllowed, policies.ReasonNoPurpose,
	policies.ReasonUnreserved, policies.ReasonNotAuthorized, policies.ReasonPaused,
}

// Stats are the counters and gauges of one broker.
type Stats struct {
	ToNodes, FromNodes                              atomic.Uint64
	Received, Delivered                             atomic.Uint64
	Denied                                          [len(DenialReasons)]atomic.Uint64
	Dropped                                         [len(DropCauses)]atomic.Uint64
	Commands, FailedCommands                        atomic.Uint64
	RefusedPublishes, RefusedSubscriptions          atomic.Uint64
	AcceptedConnections, RefusedConnections, Panics atomic.Uint64

	Connections, Sessions, Subscriptions, Paused atomic.Int64
	QueuedBytes, Retained, RetainedBytes         atomic.Int64
}

// CountDenial counts one message that the policy kept from a subscriber.
func (s *Stats) CountDenial(reason policies.Reason) {
	s.Denied[slices.Index(DenialReasons[:], reason)].Add(1)
}

// WorthLogging reports whether the count-th event of a kind gets a line in the log. It does each time the count has
// doubled, so that the log shows every kind of trouble and is never flooded.
func WorthLogging(count uint64) bool { return bits.OnesCount64(count) == 1 }

// SysFigures returns the figures by their topics under $SYS/broker/, which are those that Mosquitto's dashboards read.
func (s *Stats) SysFigures() map[string]any {
	return map[string]any{
		"clients/connected":         s.Connections.Load(),
		"clients/disconnected":      max(s.Sessions.Load()-s.Connections.Load(), 0),
		"clients/total":             s.Sessions.Load(),
		"subscriptions/count":       s.Subscriptions.Load(),
		"retained messages/count":   s.Retained.Load(),
		"messages/received":         s.Received.Load(),
		"messages/sent":             s.Delivered.Load(),
		"publish/messages/received": s.Received.Load(),
		"publish/messages/sent":     s.Delivered.Load(),
		"publish/messages/dropped":  sum(s.Dropped[:]),
		"publish/messages/denied":   sum(s.Denied[:]),
	}
}

func sum(counters []atomic.Uint64) (total uint64) {
	for i := range counters {
		total += counters[i].Load()
	}
	return total
}
