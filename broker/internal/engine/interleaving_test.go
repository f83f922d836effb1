package engine

import (
	"runtime"
	"sync/atomic"
	"testing"

	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/retained"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/policies"
)

// These tests stop a message on its way by holding the index, which it needs next.

func yieldUntil(done func() bool) {
	for !done() {
		runtime.Gosched()
	}
}

// comesToPass gives other goroutines every chance to bring about what must not happen.
func comesToPass(happened func() bool) bool {
	for range 20_000 {
		runtime.Gosched()
		if happened() {
			return true
		}
	}
	return false
}

// eraseWhileStopped erases t while a message waits for the index, and then lets it go on.
func eraseWhileStopped(t *testing.T, e *Engine) {
	t.Helper()
	erased := make(chan error, 1)
	go func() {
		_, err := e.Erase("t")
		erased <- err
	}()
	early := comesToPass(func() bool { return len(erased) > 0 })
	e.index.mu.Unlock()
	if err := <-erased; err != nil || early {
		t.Fatalf("the erasure passed a message by (%t), or failed: %v", early, err)
	}
}

func sessionOf(e *Engine, id string) *session { return e.registry.matching(id)[0] }

func TestErasureFindsAWillOnItsWayOut(t *testing.T) {
	e, address := serve(t, testConfig(t), reserving("other"))
	options := mqtttest.Options{ID: "heir", Persistent: true}
	heir := mqtttest.Join(t, address, options)
	heir.Subscribe("t", 1)
	heir.Disconnect()
	owner := mqtttest.Join(t, address, mqtttest.Options{Will: &mqtttest.Packet{Topic: "t", Payload: "will", QoS: 1}})

	e.index.mu.Lock()
	owner.Drop()
	yieldUntil(func() bool { return e.Stats.Sessions.Load() == 1 })
	eraseWhileStopped(t, e)
	mqtttest.Join(t, address, options).ExpectNothing()
}

func TestErasureFindsASharedMessageBetweenTwoMembers(t *testing.T) {
	e, address := serve(t, testConfig(t), reserving("other"))
	leaver := mqtttest.Join(t, address, mqtttest.Options{
		ID: "leaver", ManualAck: true, Props: mqtttest.Props{mqtttest.Int(mqtttest.ReceiveMaximum, 1)},
	})
	leaver.Subscribe("$share/g/+", 1)
	publisher := mqtttest.Join(t, address, mqtttest.Options{})
	publisher.Publish("first", "fills the window", 1)
	publisher.Publish("t", "waits", 1)
	options := mqtttest.Options{ID: "heir", Persistent: true}
	heir := mqtttest.Join(t, address, options)
	heir.Subscribe("$share/g/+", 1)
	heir.Disconnect()
	leaver.Unsubscribe("$share/g/+")

	e.index.mu.Lock()
	leaver.Ack(leaver.Await(mqtttest.Publish))
	s := sessionOf(e, "leaver")
	yieldUntil(func() (gone bool) {
		s.locked(func() { gone = s.outbox.length() == 0 && len(s.orphans) == 0 })
		return gone
	})
	eraseWhileStopped(t, e)
	mqtttest.Join(t, address, options).ExpectNothing()
}

func TestNoSubscriptionComesBetweenRetainingAndRouting(t *testing.T) {
	e, _ := serve(t, testConfig(t), reserving("other"))
	e.index.mu.Lock()
	published := make(chan struct{})
	go func() {
		defer close(published)
		e.publish(message.NewDraft("t", &wire.Publish{Payload: []byte("once"), QoS: 2, Retain: true}, "", nil), nil,
			new(Wakeups))
	}()
	yieldUntil(func() bool { return e.Stats.Retained.Load() == 1 })
	var read atomic.Bool
	go e.retained.Read(func(retained.Reader) { read.Store(true) })
	if comesToPass(read.Load) {
		t.Error("a SUBSCRIBE could get the message as a retained one now, and then again as a live one")
	}
	e.index.mu.Unlock()
	<-published
}

func TestClearingNothingAtQoS0CostsNoWrite(t *testing.T) {
	e, _ := serve(t, testConfig(t), reserving("other"))
	for qos, wanted := range []bool{false, true} {
		v, draft := e.Gate.View(), message.NewDraft("t", &wire.Publish{QoS: byte(qos), Retain: true}, "", nil)
		d := Dispatch{View: v, Message: draft.Seal(v.Snapshot, v.Now, v.Consent("t", v.Now)), Due: new(Wakeups)}
		full := e.route(&d, &Route{}, qos > 0)
		if full != nil || (d.Ticket != 0) != wanted {
			t.Errorf("at QoS %d the ticket is %d, and the error %v", qos, d.Ticket, full)
		}
	}
}

func TestIdentifierOfAWithheldMessageIsReleasedBeforeALongQueueReusesIt(t *testing.T) {
	snapshot := reserving("withdrawn", "a")
	e, address := serve(t, testConfig(t), snapshot)
	options := mqtttest.Options{ID: "slow", Persistent: true, ManualAck: true}
	subscriber, publisher := mqtttest.Join(t, address, options), mqtttest.Join(t, address, mqtttest.Options{})
	subscriber.Subscribe("!AP/PLUS{a}", 2)
	publisher.Publish("withdrawn", "held by the client", 2)
	held := subscriber.Await(mqtttest.Publish)
	subscriber.Disconnect()
	s := sessionOf(e, "slow")
	s.locked(func() { s.outbox.lastSeq += packetIDs - 1 }) // as after that many more messages
	publisher.Publish("open", "under the same identifier", 2)
	withdrawal := policies.Change{Kind: policies.Withdraw, Filter: "withdrawn", Purposes: []policies.Purpose{"a"}}
	e.Enforce(snapshot.Apply(2, withdrawal), []policies.Change{withdrawal})

	subscriber = mqtttest.Join(t, address, options)
	subscriber.Ping()
	got := subscriber.Unread()
	if len(got) != 1 || got[0].Type != mqtttest.Pubrel || got[0].ID != held.ID {
		t.Fatalf("got %v, want only a PUBREL: the client would take a PUBLISH under identifier %d for a duplicate",
			got, held.ID)
	}
	subscriber.Ack(got[0])
	subscriber.Expect("under the same identifier")
}
