package engine

import (
	"context"
	"log/slog"
	"path/filepath"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/command"
	"github.com/telos-mqtt/telos/broker/internal/front"
	"github.com/telos-mqtt/telos/broker/internal/link"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// These tests reach into the engine. All that a client can see for itself is tested in internal/e2e.

// OpenControl lets everyone in, and has submit carry out their commands.
type OpenControl struct{ submit func(policies.Change) }

func (c OpenControl) Submit(_ context.Context, _ policies.Sender, change policies.Change) (policies.Receipt, error) {
	c.submit(change)
	return policies.Receipt{}, nil
}

func (OpenControl) Authenticate(context.Context, policies.Credentials) (policies.Identity, error) {
	return policies.Identity{Local: true}, nil
}

// NewAccept is set in accept_test.go. These tests cannot import package client themselves, as it imports this one.
var NewAccept func(*Engine, OpenControl) front.Accept

func testConfig(t *testing.T) Config {
	t.Helper()
	return Config{
		File: filepath.Join(t.TempDir(), "broker.db"), Parser: command.Parser{Syntax: command.Syntax{}.WithDefaults()},
		Log: slog.New(slog.DiscardHandler),
		Limits: Limits{
			Connections: 100, Sessions: 100, Subscriptions: 100, CommandRate: 100, ReceiveMaximum: 100,
			QueueBytes: 1 << 20, TotalQueueBytes: 1 << 24, RetainedBytes: 1 << 20,
			BacklogBytes: 1 << 20, TotalBacklogBytes: 1 << 24, TotalSubscriptions: 1000,
		},
	}
}

// serve starts an engine on a free port, for the rest of the test.
func serve(t *testing.T, config Config, snapshot *policies.Snapshot) (*Engine, string) {
	t.Helper()
	return serveWith(t, config, snapshot, OpenControl{})
}

func serveWith(t *testing.T, config Config, snapshot *policies.Snapshot, control OpenControl) (*Engine, string) {
	t.Helper()
	e, err := Open(config, snapshot)
	if err != nil {
		t.Fatal(err)
	}
	server, err := front.NewServer(front.Config{
		Accept: NewAccept(e, control), MaxPacketSize: 1 << 20, ConnectTimeout: time.Minute, Log: config.Log,
		OnPanic: func() { e.Stats.Panics.Add(1) },
	})
	if err != nil {
		t.Fatal(err)
	}
	listener, err := link.Listen("127.0.0.1:0", link.Options{Slots: &link.Slots{Most: 100}, Log: config.Log})
	if err != nil {
		t.Fatal(err)
	}
	e.Start()
	go listener.Serve(server.Serve)
	t.Cleanup(func() {
		_ = listener.Close()
		server.Close(wire.Errorf(wire.ShuttingDown, "the test is over"))
		if err := e.Close(); err != nil {
			t.Error(err)
		}
	})
	return e, listener.Addr().String()
}

func reserving(filter policies.Filter, allow ...policies.Purpose) *policies.Snapshot {
	return policies.NewSnapshot(policies.Options{}).Apply(1, policies.Change{
		Kind: policies.Reserve, Filter: filter, Allow: allow,
	})
}
