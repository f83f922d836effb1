package gate

import (
	"bytes"
	"slices"
	"testing"

	"github.com/telos-mqtt/telos/broker/internal/front"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/stats"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// testBatch returns an open batch, under a policy that reserves the topic t for the purpose a.
func testBatch(t *testing.T) *Batch {
	t.Helper()
	reserve := policies.Change{Kind: policies.Reserve, Filter: "t", Allow: []policies.Purpose{"a"}}
	snapshot := policies.NewSnapshot(policies.Options{}).Apply(1, reserve)
	g, identity := New(Config{Stats: &stats.Stats{}}, snapshot), policies.Identity{Local: true}
	recipient := g.NewRecipient("c", identity, snapshot.Rights(identity, "c"))
	b := newBatch(g.NewExit(&front.Conn{}, &wire.Connect{Version: wire.V311}), &recipient)
	open := b.OpenForMessages()
	if !open {
		t.Fatal("the gate is held")
	}
	return b
}

func sealedIn(b *Batch) *message.Message {
	draft := message.NewDraft("t", &wire.Publish{Payload: []byte("personal"), QoS: 2}, "", nil)
	return draft.Seal(b.view.Snapshot, b.Now(), b.view.Consent("t", b.Now()))
}

func subscriptionFor(purpose policies.Purpose, qos byte) *Subscription {
	sub := &Subscription{SubscriptionKey: SubscriptionKey{Filter: "t"}, Options: wire.Options{QoS: qos}}
	sub.Claim(purpose)
	return sub
}

func TestMessageCannotPassAsANotice(t *testing.T) {
	b := testBatch(t)
	outcome := b.AddNotice(sealedIn(b))
	if outcome != Denied || len(b.out) > 0 {
		t.Errorf("a published message got the outcome %d, and the batch holds %q", outcome, b.out)
	}
	outcome = b.AddNotice(message.NewNotice("t", &wire.Publish{Payload: []byte("done")}))
	if outcome != Added || !bytes.HasSuffix(b.out, []byte("done")) {
		t.Errorf("a notice got the outcome %d, and the batch holds %q", outcome, b.out)
	}
}

func TestOnlyAllowedSubscriptionsBringAMessageAndSetItsQoS(t *testing.T) {
	b, denied, allowed := testBatch(t), subscriptionFor("b", 2), subscriptionFor("a", 1)
	outcome, _ := b.AddMessage(sealedIn(b), []*Subscription{denied}, Header{PacketID: 1, QoS: 2})
	if outcome != Denied || len(b.out) > 0 {
		t.Errorf("a denied purpose got the outcome %d, and the batch holds %q", outcome, b.out)
	}
	outcome, qos := b.AddMessage(sealedIn(b), []*Subscription{denied, allowed}, Header{PacketID: 1, QoS: 2})
	if outcome != Added || qos != 1 || !bytes.HasSuffix(b.out, []byte("personal")) {
		t.Errorf("an allowed purpose got the outcome %d at QoS %d, and the batch holds %q", outcome, qos, b.out)
	}
}

func TestLargePayloadsKeepTheirPlacesInABatch(t *testing.T) {
	b := testBatch(t)
	var want []byte
	for i, size := range []int{1, largePayload, 2, largePayload + 1, 3} {
		payload := bytes.Repeat([]byte{byte(i)}, size)
		b.AddNotice(message.NewNotice("t", &wire.Publish{Payload: payload}))
		want = (&wire.Delivery{Version: wire.V311, Topic: "t", Payload: payload}).Append(want)
		if b.Full() != (i > 0) {
			t.Errorf("after message %d, Full is %t", i, b.Full())
		}
	}
	before, large, after := b.parts()
	if len(large) != largePayload || !bytes.Equal(slices.Concat(before, large, after), want) {
		t.Errorf("parts of %d, %d and %d bytes are not the packets", len(before), len(large), len(after))
	}
}

func TestNothingElseCanWriteToAConnectionThatHasAnExit(t *testing.T) {
	conn := testBatch(t).exit.conn
	defer func() {
		if recover() == nil {
			t.Error("the connection gave out a second Output")
		}
	}()
	conn.TakeOutput()
}
