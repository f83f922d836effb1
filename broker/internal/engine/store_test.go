package engine

import (
	"encoding/json"
	"slices"
	"strconv"
	"testing"

	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/internal/mqtttest"
)

// onDisk returns what a crash would leave of a table, once all writes so far have been made.
func onDisk(t *testing.T, e *Engine, table journal.Table) (values [][]byte) {
	t.Helper()
	if err := e.store.Wait(e.store.Delete(tableInbound, keyOf(0, 0))); err != nil {
		t.Fatal(err)
	}
	if err := e.store.Each(table, func(_, value []byte) error { values = append(values, slices.Clone(value)); return nil }); err != nil {
		t.Fatal(err)
	}
	return values
}

func TestNoCrashFreesTheIdentifierOfAWithheldMessage(t *testing.T) {
	e, address := serve(t, testConfig(t), reserving("other"))
	subscriber := mqtttest.Join(t, address, mqtttest.Options{ID: "holder", Persistent: true, ManualAck: true})
	subscriber.Subscribe("t", 2)
	mqtttest.Join(t, address, mqtttest.Options{}).Publish("t", "held by the client", 2)
	held := subscriber.Await(mqtttest.Publish)
	stored := func() (queued, spent bool) {
		var record sessionRecord
		if err := json.Unmarshal(onDisk(t, e, tableSessions)[0], &record); err != nil {
			t.Fatal(err)
		}
		return len(onDisk(t, e, tableEntries)) > 0, slices.Contains(record.Spent, held.ID)
	}

	s := sessionOf(e, "holder")
	s.locked(func() { s.abandon(s.outbox.find(held.ID)); s.outbox.trim() })
	if queued, spent := stored(); !queued && !spent {
		t.Error("a crash before the session is saved would let a new message take the identifier")
	}
	s.locked(func() { s.save() })
	if queued, spent := stored(); queued || !spent {
		t.Errorf("once saved, the message is queued: %t, and its identifier spent: %t", queued, spent)
	}
}

func TestRetainedChurnIsBoundedWhileTheDiskFails(t *testing.T) {
	e, _ := serve(t, testConfig(t), reserving("other"))
	retain := func(topic, payload string) {
		e.publish(newMessage(topic, &wire.Publish{Payload: []byte(payload), Retain: true}, "", nil), nil, new(wakeups))
	}
	retain("known", "old")
	unwritable := make([]byte, 40_000) // longer than a key may be
	if e.store.Wait(e.store.Put(tableInbound, unwritable, []byte{0})) == nil {
		t.Fatal("the journal did not fail")
	}
	defer e.store.Delete(tableInbound, unwritable)

	const beyond = 100
	for i := range mostUnwritten + beyond {
		retain(strconv.Itoa(i), "x")
		retain(strconv.Itoa(i), "")
	}
	if dropped := e.Stats.Dropped[droppedRetainedFull].Load(); dropped < beyond || dropped > 2*beyond {
		t.Errorf("%d messages were not retained, want about %d", dropped, beyond)
	}
	if retain("known", "new"); string(e.retained.tree.Get("known").payload()) != "new" {
		t.Error("a topic that is retained already did not take its new message")
	}
}
