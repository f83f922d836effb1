package broker

import (
	"errors"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/telos-mqtt/telos/broker/internal/cluster"
	"github.com/telos-mqtt/telos/broker/internal/link"
	"github.com/telos-mqtt/telos/broker/internal/stats"
)

// registerMetrics exposes the engine's own counters, so that a message costs no more with metrics than without.
func (b *Broker) registerMetrics(registry prometheus.Registerer, slots *link.Slots) (err error) {
	counter := func(name, help string, labels prometheus.Labels, load func() uint64) {
		options := prometheus.CounterOpts{Namespace: "telos", Name: name, Help: help, ConstLabels: labels}
		err = errors.Join(err, registry.Register(prometheus.NewCounterFunc(options, func() float64 {
			return float64(load())
		})))
	}
	gauge := func(name, help string, load func() int64) {
		options := prometheus.GaugeOpts{Namespace: "telos", Name: name, Help: help}
		err = errors.Join(err, registry.Register(prometheus.NewGaugeFunc(options, func() float64 {
			return float64(load())
		})))
	}
	counts := b.engine.Stats
	counter("messages_received_total", "Messages taken from publishers.", nil, counts.Received.Load)
	counter("messages_delivered_total", "Messages written to subscribers, resends included.", nil,
		counts.Delivered.Load)
	counter("messages_refused_total", "Messages and wills refused to their publishers.", nil,
		counts.RefusedPublishes.Load)
	for i, reason := range stats.DenialReasons {
		counter("messages_denied_total", "Messages that the policy kept from a subscriber.",
			prometheus.Labels{"reason": string(reason)}, counts.Denied[i].Load)
	}
	for i, cause := range stats.DropCauses {
		counter("messages_dropped_total", "Allowed messages that a subscriber did not get.",
			prometheus.Labels{"cause": cause}, counts.Dropped[i].Load)
	}
	counter("commands_total", "Commands sent over MQTT.", prometheus.Labels{"result": "ok"}, counts.Commands.Load)
	counter("commands_total", "Commands sent over MQTT.", prometheus.Labels{"result": "failed"},
		counts.FailedCommands.Load)
	node, clustered := b.nodes.(*cluster.Node)
	if clustered {
		counter("cluster_messages_total", "Messages that crossed between nodes.", prometheus.Labels{"direction": "out"},
			counts.ToNodes.Load)
		counter("cluster_messages_total", "Messages that crossed between nodes.", prometheus.Labels{"direction": "in"},
			counts.FromNodes.Load)
		gauge("cluster_nodes_reachable", "Other nodes that answer through NATS.", node.ReachableNodes)
		gauge("cluster_backlog", "Messages and calls for other nodes that NATS has yet to take.", node.LinkBacklog)
	}
	counter("subscriptions_refused_total", "Topic filters refused at SUBSCRIBE.", nil, counts.RefusedSubscriptions.Load)
	counter("connections_accepted_total", "CONNECT packets accepted.", nil, counts.AcceptedConnections.Load)
	counter("connections_refused_total", "Clients refused for their credentials, their will or a limit.", nil,
		func() uint64 { return counts.RefusedConnections.Load() + slots.Refused.Load() })
	counter("connection_panics_total", "Panics that each ended one connection.", nil, counts.Panics.Load)
	gauge("connections", "Connected MQTT clients.", counts.Connections.Load)
	gauge("sessions", "MQTT sessions, connected or not.", counts.Sessions.Load)
	gauge("subscriptions", "Subscriptions of all sessions.", counts.Subscriptions.Load)
	gauge("subscriptions_paused", "Subscriptions paused in subscribe mode.", counts.Paused.Load)
	backlogs := b.engine.Backlogs
	gauge("queued_bytes", "Bytes in all queues; what each has in memory is rounded down to 16 KiB.", func() int64 {
		return counts.QueuedBytes.Load() + backlogs.Bytes()
	})
	gauge("backlog_bytes", "The part of queued_bytes that is on disk only.", backlogs.Bytes)
	gauge("backlog_messages", "Queued messages that are on disk only.", backlogs.Count)
	gauge("queues_full", "Subscriptions for whose sake messages are refused.", b.engine.FullQueues)
	gauge("retained_messages", "Retained messages.", counts.Retained.Load)
	gauge("retained_bytes", "Bytes of retained messages.", counts.RetainedBytes.Load)
	gauge("message_store_failing", "1 while the broker cannot write to its disk.", func() int64 {
		if b.StoreFailing() {
			return 1
		}
		return 0
	})
	return err
}
