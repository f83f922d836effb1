package engine

import (
	"slices"
	"sync/atomic"
	"testing"

	"github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/policies"
)

// fullOnce is a Recorder that has no room for the first deliveries that it is given.
type fullOnce struct{ refused atomic.Bool }

func (r *fullOnce) RecordAhead(decisions []policies.Decision) bool {
	return !slices.ContainsFunc(decisions, isDelivered) || r.refused.Swap(true)
}

func TestPauseInTheMiddleOfAWriteLetsNothingOutUnrecorded(t *testing.T) {
	var held atomic.Bool
	config := testConfig(t)
	config.Recorder, config.Held = &fullOnce{}, held.Load
	e, address := serve(t, config, reserving("t/#", "a"))
	subscriber := mqtttest.Join(t, address, mqtttest.Options{ID: "subscriber"})
	subscriber.Subscribe("!AP/t/1{a}", 1)
	subscriber.Subscribe("!AP/t/2{a}", 1)
	held.Store(true)
	publisher := mqtttest.Join(t, address, mqtttest.Options{})
	publisher.Publish("t/1", "decided before the pause changes", 1)
	publisher.Publish("t/2", "decided after it", 1)

	s := sessionOf(e, "subscriber")
	s.locked(func() { s.outbox.waiting.at(1).via.pause = pause{paused: true, reviewAt: 1} })
	held.Store(false)
	subscriber.Send(mqtttest.Packet{Type: mqtttest.Pingreq})
	last := subscriber.AwaitClose()
	got := slices.DeleteFunc(subscriber.Unread(), func(p mqtttest.Packet) bool { return p.Type != mqtttest.Publish })
	if last.Code != 0x89 || len(got) > 0 {
		t.Errorf("the connection ended with %v, after %v", last, got)
	}
}
