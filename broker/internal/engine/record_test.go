package engine

import (
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/policies"
)

// fullOnce is a Recorder that has no room for the first deliveries that it is given.
type fullOnce struct{ refused atomic.Bool }

func (r *fullOnce) RecordAhead(decisions []policies.Decision) bool {
	isDelivered := func(d policies.Decision) bool { return d.Allowed && d.Kind == policies.DecidedDelivery }
	return !slices.ContainsFunc(decisions, isDelivered) || r.refused.Swap(true)
}

func TestPauseInTheMiddleOfAWriteLetsNothingOutUnrecorded(t *testing.T) {
	var held atomic.Bool
	config := testConfig(t)
	config.Recorder, config.Held = &fullOnce{}, held.Load
	allow := func(filter policies.Filter, purpose policies.Purpose) policies.Change {
		return policies.Change{Kind: policies.Reserve, Filter: filter, Allow: []policies.Purpose{purpose}}
	}
	snapshot := reserving("t/#", "b").Apply(2, allow("t/1", "a"), allow("t/2/+", "a"), allow("t/2/#", "a"),
		policies.Change{Kind: policies.SetSetting, Key: "mode", Value: "subscribe"})
	e, address := serve(t, config, snapshot)
	subscriber := mqtttest.Join(t, address, mqtttest.Options{ID: "subscriber"})
	subscriber.Subscribe("!AP/t/1{a}", 1)
	subscriber.Subscribe("!AP/t/2/#{a}", 1)
	held.Store(true)
	publisher := mqtttest.Join(t, address, mqtttest.Options{})
	publisher.Publish("t/1", "decided before the pause changes", 1)
	publisher.Publish("t/2/x", "decided after it", 1)

	// Once this expires, the second subscription has denied topics. The write is the first to notice that.
	expiring := allow("t/2/#", "a")
	expiring.ExpiresAt = time.Now().Add(100 * time.Millisecond)
	e.Enforce(snapshot.Apply(3, expiring), nil)
	time.Sleep(time.Until(expiring.ExpiresAt))
	held.Store(false)
	subscriber.Send(mqtttest.Packet{Type: mqtttest.Pingreq})
	last := subscriber.AwaitClose()
	got := slices.DeleteFunc(subscriber.Unread(), func(p mqtttest.Packet) bool { return p.Type != mqtttest.Publish })
	if last.Code != 0x89 || len(got) > 0 {
		t.Errorf("the connection ended with %v, after %v", last, got)
	}
}
