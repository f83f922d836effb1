package broker

import (
	"errors"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/telos-mqtt/telos/broker/internal/engine"
	"github.com/telos-mqtt/telos/broker/internal/link"
)

// registerMetrics exposes the engine's own counters, so that a message costs no more with metrics than without.
func registerMetrics(registry prometheus.Registerer, e *engine.Engine, slots *link.Slots) (err error) {
	counter := func(name, help string, labels prometheus.Labels, load func() uint64) {
		options := prometheus.CounterOpts{Namespace: "telos", Name: name, Help: help, ConstLabels: labels}
		err = errors.Join(err, registry.Register(prometheus.NewCounterFunc(options, func() float64 { return float64(load()) })))
	}
	gauge := func(name, help string, load func() int64) {
		options := prometheus.GaugeOpts{Namespace: "telos", Name: name, Help: help}
		err = errors.Join(err, registry.Register(prometheus.NewGaugeFunc(options, func() float64 { return float64(load()) })))
	}
	stats := &e.Stats
	counter("messages_received_total", "Messages taken from publishers.", nil, stats.Received.Load)
	counter("messages_delivered_total", "Messages written to subscribers, resends included.", nil, stats.Delivered.Load)
	counter("messages_refused_total", "Messages and wills refused to their publishers.", nil, stats.RefusedPublishes.Load)
	for i, reason := range engine.DenialReasons {
		counter("messages_denied_total", "Messages that the policy kept from a subscriber.", prometheus.Labels{"reason": string(reason)}, stats.Denied[i].Load)
	}
	for i, cause := range engine.DropCauses {
		counter("messages_dropped_total", "Allowed messages that a subscriber did not get.", prometheus.Labels{"cause": cause}, stats.Dropped[i].Load)
	}
	counter("commands_total", "Commands sent over MQTT.", prometheus.Labels{"result": "ok"}, stats.Commands.Load)
	counter("commands_total", "Commands sent over MQTT.", prometheus.Labels{"result": "failed"}, stats.FailedCommands.Load)
	if e.Mesh != nil {
		counter("cluster_messages_total", "Messages that crossed between nodes.", prometheus.Labels{"direction": "out"}, stats.ToNodes.Load)
		counter("cluster_messages_total", "Messages that crossed between nodes.", prometheus.Labels{"direction": "in"}, stats.FromNodes.Load)
		gauge("cluster_nodes_reachable", "Other nodes that answer through NATS.", e.ReachableNodes)
		gauge("cluster_backlog", "Messages and calls for other nodes that NATS has yet to take.", e.LinkBacklog)
	}
	counter("subscriptions_refused_total", "Topic filters refused at SUBSCRIBE.", nil, stats.RefusedSubscriptions.Load)
	counter("connections_accepted_total", "CONNECT packets accepted.", nil, stats.AcceptedConnections.Load)
	counter("connections_refused_total", "Clients refused for their credentials, their will or a limit.", nil,
		func() uint64 { return stats.RefusedConnections.Load() + slots.Refused.Load() })
	counter("connection_panics_total", "Panics that each ended one connection.", nil, stats.Panics.Load)
	gauge("connections", "Connected MQTT clients.", stats.Connections.Load)
	gauge("sessions", "MQTT sessions, connected or not.", stats.Sessions.Load)
	gauge("subscriptions", "Subscriptions of all sessions.", stats.Subscriptions.Load)
	gauge("subscriptions_paused", "Subscriptions paused in subscribe mode.", stats.Paused.Load)
	gauge("queued_bytes", "Bytes in outboxes, each rounded down to 16 KiB.", stats.QueuedBytes.Load)
	gauge("retained_messages", "Retained messages.", stats.Retained.Load)
	gauge("retained_bytes", "Bytes of retained messages.", stats.RetainedBytes.Load)
	gauge("message_store_failing", "1 while the broker cannot write to its disk.", func() int64 {
		if e.StoreFailing() {
			return 1
		}
		return 0
	})
	return err
}
