package engine

import (
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/policies"
)

// beforeWrite returns a lease that, once armed, asks between for its answer
// when a batch has been decided and is about to be written.
func beforeWrite(armed *atomic.Bool, between func() time.Duration) func() time.Duration {
	return func() time.Duration {
		caller, _, _, _ := runtime.Caller(1)
		if strings.HasSuffix(runtime.FuncForPC(caller).Name(), ".lapsed") && armed.Swap(false) {
			return between()
		}
		return time.Hour
	}
}

func TestChangeWaitsForAWriteThatIsAlreadyDecided(t *testing.T) {
	var armed atomic.Bool
	decided, proceed := make(chan struct{}), make(chan struct{})
	config, snapshot := testConfig(t), reserving("t", "a")
	config.Lease = beforeWrite(&armed, func() time.Duration {
		close(decided)
		<-proceed
		return time.Hour
	})
	e, address := serve(t, config, snapshot)
	subscriber, publisher := mqtttest.Join(t, address, mqtttest.Options{}), mqtttest.Join(t, address,
		mqtttest.Options{})
	subscriber.Subscribe("!AP/t{a}", 0)
	armed.Store(true)
	publisher.Send(mqtttest.Packet{Type: mqtttest.Publish, Topic: "t", Payload: "before"})
	<-decided

	withdrawal := policies.Change{Kind: policies.Withdraw, Filter: "t", Purposes: []policies.Purpose{"a"}}
	writtenAtAck := make(chan uint64, 1)
	go func() {
		e.Enforce(snapshot.Apply(2, withdrawal), []policies.Change{withdrawal})
		writtenAtAck <- e.Stats.Delivered.Load()
	}()
	yieldUntil(func() bool { return e.Gate.Snapshot().Revision() == 2 })
	comesToPass(func() bool { return len(writtenAtAck) > 0 })
	close(proceed)
	if written := <-writtenAtAck; written != 1 {
		t.Errorf("the change was in force with %d of 1 decided messages written", written)
	}
	publisher.Publish("t", "after", 1)
	subscriber.ExpectOnly("before")
}

func TestBatchIsNotWrittenOnceTheLeaseHasLapsed(t *testing.T) {
	var armed atomic.Bool
	config := testConfig(t)
	config.Lease = beforeWrite(&armed, func() time.Duration { return -time.Second })
	_, address := serve(t, config, reserving("t", "a"))
	options := mqtttest.Options{ID: "frozen", Persistent: true}
	subscriber := mqtttest.Join(t, address, options)
	subscriber.Subscribe("!AP/t{a}", 1)
	armed.Store(true)
	mqtttest.Join(t, address, mqtttest.Options{}).Publish("t", "in hand", 1)
	if last := subscriber.AwaitClose(); last.Code != 0x89 || len(subscriber.Unread()) > 0 {
		t.Errorf("the connection ended with %v", last)
	}
	mqtttest.Join(t, address, options).ExpectOnly("in hand")
}

// A SUBSCRIBE that matches very many retained messages holds its session for long.
func TestChangeDoesNotWaitForAWriterWhoseSessionIsBusy(t *testing.T) {
	snapshot := reserving("t", "a")
	e, address := serve(t, testConfig(t), snapshot)
	mqtttest.Join(t, address, mqtttest.Options{ID: "busy"}).Ping()
	s := sessionOf(e, "busy")
	s.mu.Lock()
	defer s.mu.Unlock()
	go s.connection.flush()
	comesToPass(func() bool { return false }) // the writer gets as far as it can
	withdrawal := policies.Change{Kind: policies.Withdraw, Filter: "t", Purposes: []policies.Purpose{"a"}}
	inForce := make(chan struct{})
	go func() {
		defer close(inForce)
		e.Enforce(snapshot.Apply(2, withdrawal), []policies.Change{withdrawal})
	}()
	select {
	case <-inForce:
	case <-time.After(30 * time.Second):
		t.Error("the writer waits for its session inside the gate")
	}
}
