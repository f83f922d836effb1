package broker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"sync"

	"github.com/telos-mqtt/telos/broker/internal/client"
	"github.com/telos-mqtt/telos/broker/internal/command"
	"github.com/telos-mqtt/telos/broker/internal/engine"
	"github.com/telos-mqtt/telos/broker/internal/front"
	"github.com/telos-mqtt/telos/broker/internal/link"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// spareSockets are allowed beyond the connection limit, so that a client past
// it is told why, and one that reconnects can take over its own session.
const spareSockets = 1024

// Broker is an MQTT broker. Its methods may be called from any goroutine.
type Broker struct {
	engine    *engine.Engine
	nodes     nodes
	front     *front.Server
	listeners []*link.Listener
	serving   sync.WaitGroup
}

// Open binds the listeners and loads the stored sessions and messages under
// snapshot. With a Cluster it also catches up with the other nodes, within ctx.
// No client is let in before Start.
func Open(ctx context.Context, config Config, snapshot *policies.Snapshot) (*Broker, error) {
	config.Limits, config.Logger = config.Limits.withDefaults(), cmp.Or(config.Logger, slog.Default())
	syntax := command.Syntax(config.Syntax).WithDefaults()
	if err := cmp.Or(config.Limits.check(), syntax.Check()); err != nil {
		return nil, err
	}
	b := &Broker{}
	err := b.openEngine(ctx, config, engineConfig(config, syntax), snapshot)
	if err != nil {
		return nil, err
	}
	err = b.listen(config)
	if err != nil {
		b.closeListeners()
		if b.front != nil {
			b.front.Close(nil)
		}
		return nil, errors.Join(err, b.nodes.Close())
	}
	return b, nil
}

func engineConfig(config Config, syntax command.Syntax) engine.Config {
	limits := config.Limits
	return engine.Config{
		File: filepath.Join(config.DataDir, "broker.db"),
		Key:  config.StorageKey, OldKey: config.OldStorageKey, RefuseOverflow: config.RefuseOverflow,
		Parser: command.Parser{Syntax: syntax, Compat: config.HivePBACCompat},
		Limits: engine.Limits{
			Limits: limits.Limits, Connections: limits.Connections, Sessions: limits.Sessions,
			Subscriptions: limits.Subscriptions, TotalSubscriptions: limits.TotalSubscriptions,
			QueueBytes: limits.QueueBytes, TotalQueueBytes: limits.TotalQueueBytes,
			BacklogBytes: limits.BacklogBytes, TotalBacklogBytes: limits.TotalBacklogBytes,
			RetainedBytes: limits.RetainedBytes, CommandRate: limits.CommandRate,
			ReceiveMaximum: uint16(limits.ReceiveMaximum),
		},
		Recorder: writeAhead(config.Recorder), RecordUnreserved: config.RecordUnreserved,
		Held: config.Held, Lease: config.Lease, SysInterval: config.SysInterval, Version: config.Version,
		Log: config.Logger,
	}
}

func (b *Broker) listen(config Config) (err error) {
	acceptor := &client.Acceptor{Engine: b.engine, Control: config.Control, Erasures: config.Erasures}
	b.front, err = front.NewServer(front.Config{
		Accept: acceptor.Accept, MaxPacketSize: config.Limits.PacketSize, ConnectTimeout: config.Limits.ConnectTimeout,
		Log: config.Logger, OnPanic: func() { b.engine.Stats.Panics.Add(1) },
	})
	if err != nil {
		return err
	}
	slots := &link.Slots{Most: int64(config.Limits.Connections) + spareSockets}
	for _, wanted := range config.Listeners {
		l, err := link.Listen(wanted.Address, link.Options{
			TLS: wanted.TLS, WebSocket: wanted.WebSocket, Origins: wanted.Origins,
			Timeout: config.Limits.ConnectTimeout, Slots: slots, Log: config.Logger,
		})
		if err != nil {
			return fmt.Errorf("cannot listen for MQTT: %w", err)
		}
		b.listeners = append(b.listeners, l)
	}
	if config.Metrics != nil {
		return b.registerMetrics(config.Metrics, slots)
	}
	return nil
}

// Start lets clients in. Call it once.
func (b *Broker) Start() {
	b.engine.Start()
	for _, l := range b.listeners {
		b.serving.Go(func() { l.Serve(b.front.Serve) })
	}
}

// Addrs returns the bound address of each listener, in the order of Config.Listeners.
func (b *Broker) Addrs() []net.Addr {
	addrs := make([]net.Addr, len(b.listeners))
	for i, l := range b.listeners {
		addrs[i] = l.Addr()
	}
	return addrs
}

// Enforce puts next in force: once it returns, the broker starts no write of a
// message that next forbids. changes lead there from the last snapshot; without
// them everything is reviewed. Calls must not overlap.
func (b *Broker) Enforce(next *policies.Snapshot, changes []policies.Change) {
	b.engine.Enforce(next, changes)
}

// Clients describes every session, sorted by client id. In a cluster this, like
// Client, Unreserved, Erase and NotifyErasure, covers all nodes.
func (b *Broker) Clients() []policies.Client { return b.nodes.Clients("") }

// Client describes the session under a client id. If several principals use
// that id, it is a connected one's.
func (b *Broker) Client(id string) (policies.Client, bool) {
	if clients := b.nodes.Clients(id); id != "" && len(clients) > 0 {
		return clients[0], true
	}
	return policies.Client{}, false
}

// Unreserved returns a sample of up to 1,000 unreserved topics that have carried messages since the start.
func (b *Broker) Unreserved() []policies.Sighting { return b.nodes.Unreserved() }

// Erase drops the retained, queued, unacknowledged and will messages under
// filter. When it returns they are gone from the store, no write of one will
// start, and the Recorder has every delivery made so far.
func (b *Broker) Erase(filter policies.Filter) (policies.Erased, error) {
	return b.nodes.Erase(filter)
}

// NotifyErasure sends a notice to a client, if it is connected and has
// subscribed to such notices. Otherwise it gets it from Config.Erasures later.
func (b *Broker) NotifyErasure(principal, client string, notice []byte) {
	b.nodes.NotifyErasure(principal, client, notice)
}

// RemoveNode drops a node of the cluster that is gone for good, with the
// messages that wait for it. Its data folder cannot join again.
func (b *Broker) RemoveNode(ctx context.Context, name string) error {
	return b.nodes.RemoveNode(ctx, name)
}

// DisconnectAll ends every client's connection, and tells it why.
func (b *Broker) DisconnectAll(reason string) { b.engine.DisconnectAll(reason) }

// Close stops accepting, lets connected clients take their queued messages until
// ctx ends or they stop taking them, disconnects them and closes the store.
func (b *Broker) Close(ctx context.Context) error {
	b.closeListeners()
	b.serving.Wait()
	b.engine.Drain(ctx)
	b.front.Close(wire.Errorf(wire.ShuttingDown, "the broker is shutting down"))
	return b.nodes.Close()
}

func (b *Broker) closeListeners() {
	for _, l := range b.listeners {
		_ = l.Close() // it can only be closed already
	}
}
