package engine

import (
	"encoding/json"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/retained"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/broker/internal/stats"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/internal/mqtttest"
)

// These are tables of broker.db, as package sessionstore describes them.
const (
	tableSessions journal.Table = 's'
	tableEntries  journal.Table = 'q'
	tableInbound  journal.Table = 'i'
)

// onDisk returns what a crash would leave of a table, once all writes so far have been made.
func onDisk(t *testing.T, e *Engine, table journal.Table) (values [][]byte) {
	t.Helper()
	if err := e.Store.Wait(e.Store.Delete(tableInbound, make([]byte, 16))); err != nil {
		t.Fatal(err)
	}
	if err := e.Store.Each(table, func(_, value []byte) error {
		values = append(values,
			slices.Clone(value))
		return nil
	}); err != nil {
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
		var record sessionstore.Session
		if err := json.Unmarshal(onDisk(t, e, tableSessions)[0], &record); err != nil {
			t.Fatal(err)
		}
		return len(onDisk(t, e, tableEntries)) > 0, slices.Contains(record.AbandonedIDs, held.ID)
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
		e.publish(message.NewDraft(topic, &wire.Publish{Payload: []byte(payload), Retain: true}, "", nil), nil,
			new(Wakeups))
	}
	retain("known", "old")
	unwritable := make([]byte, 40_000) // longer than a key may be
	if e.Store.Wait(e.Store.Put(tableInbound, unwritable, []byte{0})) == nil {
		t.Fatal("the journal did not fail")
	}
	defer e.Store.Delete(tableInbound, unwritable)

	const beyond = 100
	for i := range retained.MostUnwritten + beyond {
		retain(strconv.Itoa(i), "x")
		retain(strconv.Itoa(i), "")
	}
	if dropped := e.Stats.Dropped[stats.RetainedFull].Load(); dropped < beyond || dropped > 2*beyond {
		t.Errorf("%d messages were not retained, want about %d", dropped, beyond)
	}
	retain("known", "new")
	var known []*message.Message
	e.retained.Read(func(r retained.Reader) { known = r.Matching("known", time.Now()) })
	if len(known) != 1 || string(known[0].Payload()) != "new" {
		t.Error("a topic that is retained already did not take its new message")
	}
}
