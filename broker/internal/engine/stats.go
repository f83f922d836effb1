package engine

import (
	"math/bits"
	"slices"
	"sync/atomic"

	"github.com/telos-mqtt/telos/policies"
)

// dropCause says why a message that was allowed did not go out.
type dropCause int

const (
	droppedQueueFull dropCause = iota
	droppedTooLarge
	droppedRetainedFull
	droppedLinkFull
	droppedNodeGone
	droppedExpired
	droppedOffline
	droppedUnsubscribed
	droppedSessionEnded
	droppedErased
	droppedShutdown
	dropCauseCount
)

// DropCauses names the counters in Stats.Dropped.
var DropCauses = [dropCauseCount]string{
	"queue_full", "too_large", "retained_full", "link_full", "node_gone",
	"expired", "offline", "unsubscribed", "session_ended", "erased", "shutdown",
}

// DenialReasons names the counters in Stats.Denied.
var DenialReasons = [...]policies.Reason{
	policies.ReasonProhibited, policies.ReasonNotAllowed, policies.ReasonNoPurpose,
	policies.ReasonUnreserved, policies.ReasonNotAuthorized, policies.ReasonPaused,
}

// Stats are the engine's counters and gauges.
type Stats struct {
	ToNodes, FromNodes                              atomic.Uint64
	Received, Delivered                             atomic.Uint64
	Denied                                          [len(DenialReasons)]atomic.Uint64
	Dropped                                         [dropCauseCount]atomic.Uint64
	Commands, FailedCommands                        atomic.Uint64
	RefusedPublishes, RefusedSubscriptions          atomic.Uint64
	AcceptedConnections, RefusedConnections, Panics atomic.Uint64

	Connections, Sessions, Subscriptions, Paused atomic.Int64
	QueuedBytes, Retained, RetainedBytes         atomic.Int64
}

func (s *Stats) deny(reason policies.Reason) { s.Denied[slices.Index(DenialReasons[:], reason)].Add(1) }

// StoreFailing reports whether the last write to disk failed.
func (e *Engine) StoreFailing() bool { return e.store.Err() != nil }

// dropped counts one lost message. A session's losses are logged each time
// they have doubled, so that the log shows every loss and is not flooded.
func (s *session) dropped(cause dropCause, topic string) {
	s.engine.Stats.Dropped[cause].Add(1)
	if s.drops[cause]++; bits.OnesCount64(s.drops[cause]) != 1 {
		return
	}
	log := s.engine.Log.Info
	if cause <= droppedRetainedFull {
		log = s.engine.Log.Warn
	}
	log("message dropped", "client", s.id, "topic", topic, "cause", DropCauses[cause], "dropped_so_far", s.drops[cause])
}
