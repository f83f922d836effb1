package mqtttest

import (
	"fmt"
	"slices"
)

// MarkerRoot begins the topics of markers. A Client that drains must be able to
// publish and subscribe there, and never sees another's markers.
const MarkerRoot = "marker/"

// TryPublish sends p as a PUBLISH and sees its handshake through; at QoS 0 a
// ping stands in for that. It returns the PUBACK or PUBREC or, if the server
// hung up instead, a DISCONNECT, which always has Failed.
func (c *Client) TryPublish(p Packet) Packet {
	c.tb.Helper()
	p.Type = Publish
	packets, awaited := []Packet{p, {Type: Pingreq}}, Pingresp
	if p.QoS > 0 {
		p.ID = c.NextID()
		packets, awaited = []Packet{p}, Publish+Type(p.QoS)
	}
	_ = c.Conn.Send(packets...) // a server that refuses a packet may hang up in the middle of it
	ack, open := c.await(awaited)
	switch {
	case !open:
		last := c.AwaitClose()
		return Packet{Type: Disconnect, Code: max(last.Code, Failure), Props: last.Props}
	case ack.ID != p.ID:
		c.fatalf("%v answers %v", ack, p)
	case p.QoS == 2 && !ack.Failed():
		if c.Options.ManualAck {
			c.Ack(ack)
		}
		c.Await(Pubcomp)
	}
	return ack
}

// PublishPacket is TryPublish for a message that must be accepted.
func (c *Client) PublishPacket(p Packet) {
	c.tb.Helper()
	if ack := c.TryPublish(p); ack.Failed() {
		c.fatalf("publishing on %.120q: %v", p.Topic, ack)
	}
}

// Publish sends a message that must be accepted.
func (c *Client) Publish(topic, payload string, qos byte, props ...Prop) {
	c.tb.Helper()
	c.PublishPacket(Packet{Topic: topic, Payload: payload, QoS: qos, Props: props})
}

// Retain publishes a retained message at QoS 1.
func (c *Client) Retain(topic, payload string, props ...Prop) {
	c.tb.Helper()
	c.PublishPacket(Packet{Topic: topic, Payload: payload, QoS: 1, Retain: true, Props: props})
}

// Command publishes nothing on topic at QoS 1, which must be accepted.
func (c *Client) Command(topic string) {
	c.tb.Helper()
	c.Publish(topic, "", 1)
}

// TrySubscribe subscribes to f and returns its code in the SUBACK.
func (c *Client) TrySubscribe(f Filter, props ...Prop) byte {
	c.tb.Helper()
	return c.Request(Packet{Type: Subscribe, Filters: []Filter{f}, Props: props}).Codes[0]
}

// SubscribeWith is TrySubscribe for a subscription that must be granted in full.
func (c *Client) SubscribeWith(f Filter, props ...Prop) {
	c.tb.Helper()
	if code := c.TrySubscribe(f, props...); code != f.QoS {
		c.fatalf("subscribing to %q at QoS %d: code %#x", f.Filter, f.QoS, code)
	}
}

// Subscribe is SubscribeWith for a filter without options.
func (c *Client) Subscribe(filter string, qos byte, props ...Prop) {
	c.tb.Helper()
	c.SubscribeWith(Filter{Filter: filter, QoS: qos}, props...)
}

// Unsubscribe returns the UNSUBACK for filter.
func (c *Client) Unsubscribe(filter string) Packet {
	c.tb.Helper()
	return c.Request(Packet{Type: Unsubscribe, Filters: []Filter{{Filter: filter}}})
}

// Request sends a SUBSCRIBE or an UNSUBSCRIBE and returns its ack.
func (c *Client) Request(p Packet) Packet {
	c.tb.Helper()
	p.ID = c.NextID()
	c.Send(p)
	ack, codes := c.Await(p.Type+1), len(p.Filters)
	if p.Type == Unsubscribe && c.Options.Version != V5 {
		codes = 0
	}
	if ack.ID != p.ID || len(ack.Codes) != codes {
		c.fatalf("%v does not answer packet %d with %d codes [MQTT-3.8.4-2, MQTT-3.8.4-6]", ack, p.ID, codes)
	}
	return ack
}

// Expect waits for one message for each payload, in that order, and returns them.
func (c *Client) Expect(payloads ...string) []Packet {
	c.tb.Helper()
	got := make([]Packet, len(payloads))
	for i, want := range payloads {
		got[i] = c.Await(Publish)
		if got[i].Payload != want {
			c.fatalf("message %d is %v, want the payload %.80q", i, got[i], want)
		}
	}
	return got
}

// Drain returns every message that is on its way, by sending a marker behind
// them. It covers all publishes that were acknowledged before the call.
func (c *Client) Drain() []Packet {
	c.tb.Helper()
	if c.markedBy == "" {
		c.markedBy = Unique(MarkerRoot)
		filter := c.markedBy
		if c.Options.MarkerPurpose != "" {
			filter = "!AP/" + filter + "{" + c.Options.MarkerPurpose + "}"
		}
		c.Subscribe(filter, 1)
	}
	c.Publish(c.markedBy, "", 1)
	var got []Packet
	for {
		p := c.Await(Publish)
		if p.Topic != c.markedBy {
			got = append(got, p)
			continue
		}
		if c.Options.ManualAck {
			c.Ack(p)
		}
		return got
	}
}

// ExpectOnly drains the client, which must get just these payloads, in this order.
func (c *Client) ExpectOnly(payloads ...string) []Packet {
	c.tb.Helper()
	got := c.Drain()
	if !slices.Equal(Payloads(got), payloads) {
		c.fatalf("got %v, want only the payloads %.80q", got, payloads)
	}
	return got
}

// ExpectNothing drains the client, which must get no message.
func (c *Client) ExpectNothing() {
	c.tb.Helper()
	c.ExpectOnly()
}

// Payloads returns the payload of each message.
func Payloads(messages []Packet) []string {
	payloads := make([]string, len(messages))
	for i, p := range messages {
		payloads[i] = p.Payload
	}
	return payloads
}

// PublishAll is Publish at QoS 1 for many payloads, with many of them in flight at a time.
func (c *Client) PublishAll(topic string, payloads []string, props ...Prop) {
	c.tb.Helper()
	for part := range slices.Chunk(payloads, 500) {
		packets := make([]Packet, len(part))
		for i, payload := range part {
			packets[i] = Packet{Type: Publish, Topic: topic, Payload: payload, QoS: 1, ID: c.NextID(), Props: props}
		}
		c.Send(packets...)
		for range part {
			if ack := c.Await(Puback); ack.Failed() {
				c.fatalf("a message on %s got %v", topic, ack)
			}
		}
	}
}

// Numbered returns count different payloads of the given size, each of which begins with label and its number.
func Numbered(label string, count, size int) []string {
	payloads := make([]string, count)
	for i := range payloads {
		payloads[i] = fmt.Sprintf("%-*s", size, fmt.Sprint(label, " ", i))
	}
	return payloads
}
