package engine

import (
	"sync/atomic"
	"testing"

	"github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/policies"
)

func TestPanicEndsOneConnection(t *testing.T) {
	var inWriter atomic.Bool
	config := testConfig(t)
	control := OpenControl{submit: func(policies.Change) { panic("in the reader") }}
	config.Held = func() bool {
		if inWriter.Swap(false) {
			panic("in the writer")
		}
		return false
	}
	snapshot := reserving("other")
	e, address := serveWith(t, config, snapshot, control)
	join := func() *mqtttest.Client { return mqtttest.Join(t, address, mqtttest.Options{}) }
	commander, unlucky, bystander, publisher := join(), join(), join(), join()
	unlucky.Subscribe("unlucky", 1)
	bystander.Subscribe("fine", 1)

	commander.Send(mqtttest.Packet{Type: mqtttest.Publish, Topic: "!RESERVE/x{a}"})
	if last := commander.AwaitClose(); last.Code != 0x80 {
		t.Errorf("a panic in a command ends its connection with %v", last)
	}
	// The publisher's goroutine does this write, yet it is the subscriber who goes.
	inWriter.Store(true)
	publisher.Publish("unlucky", "x", 1)
	if last := unlucky.AwaitClose(); last.Code != 0x80 {
		t.Errorf("a panic in a write ends its connection with %v", last)
	}

	e.Enforce(snapshot.Apply(2), nil) // no lock was left held
	publisher.Publish("fine", "still here", 1)
	bystander.ExpectOnly("still here")
	if got := e.Stats.Panics.Load(); got != 2 {
		t.Errorf("%d panics are counted, want 2", got)
	}
}
