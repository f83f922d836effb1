package harness

import (
	"fmt"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/internal/mqtttest"
)

// A Fleet publishes in the background, each message on a topic of its own, so that the log can fold none.
type Fleet struct {
	done chan struct{}
}

// StartFleet has gateway publish on PREFIX/1, PREFIX/2 and so on, until it has sent count or its connection ends.
func StartFleet(gateway *mqtttest.Client, prefix string, count int) *Fleet {
	const burst, pace = 100, 5 * time.Millisecond
	f := &Fleet{done: make(chan struct{})}
	go func() {
		defer close(f.done)
		var err error
		for sent := 0; err == nil && sent < count; time.Sleep(pace) {
			var packets []mqtttest.Packet
			for ; len(packets) < burst && sent < count; sent++ {
				topic, id := fmt.Sprint(prefix, "/", sent+1), uint16(len(packets)+1)
				packets = append(packets, mqtttest.Packet{Type: mqtttest.Publish, Topic: topic, QoS: 1, ID: id})
			}
			err = gateway.Conn.Send(packets...)
			for i := 0; err == nil && i < len(packets); i++ {
				_, err = gateway.Conn.Receive()
			}
		}
	}()
	return f
}

// Wait returns once the Fleet has stopped publishing.
func (f *Fleet) Wait() { <-f.done }

// A Reader counts and acknowledges what a client receives, in the background.
type Reader struct {
	conn   *mqtttest.Conn
	count  atomic.Int64
	topics map[string]int // belongs to the goroutine until done is closed
	done   chan struct{}
}

// StartReader takes over c, and reads until its connection ends.
func StartReader(c *mqtttest.Client) *Reader {
	r := &Reader{conn: c.Conn, topics: map[string]int{}, done: make(chan struct{})}
	take := func(p mqtttest.Packet) {
		if p.Type == mqtttest.Publish {
			r.topics[p.Topic]++
			r.count.Add(1)
		}
	}
	for _, p := range c.Unread() {
		take(p)
	}
	go func() {
		defer close(r.done)
		for p, err := r.conn.Receive(); err == nil; p, err = r.conn.Receive() {
			take(p)
			if ack, due := mqtttest.AckOf(p); due {
				_ = r.conn.Send(ack) // what has come is read even if the server is gone
			}
		}
	}()
	return r
}

// Count returns how many messages have come so far.
func (r *Reader) Count() int { return int(r.count.Load()) }

// Received waits for the connection to end, and returns how many messages have come on each topic.
func (r *Reader) Received() map[string]int {
	<-r.done
	return r.topics
}

// Deliveries returns how many messages the decision log counts for a client on each topic that filter matches.
func (s *Server) Deliveries(client, filter string) map[string]int {
	s.tb.Helper()
	query := url.Values{
		"kind": {"delivery"}, "allowed": {"true"}, "client": {client}, "topic": {filter}, "limit": {"1000"},
	}
	topics := map[string]int{}
	for _, row := range s.List("/v1/decisions?" + query.Encode()) {
		count, _ := row["count"].(float64)
		topics[fmt.Sprint(row["topic"])] += int(count)
	}
	return topics
}

// ExpectOnRecord fails the test unless the log has each of the messages that a client has received from a Fleet, and
// has none twice. It may have more, whose writes were about to start.
func (s *Server) ExpectOnRecord(client, filter string, received map[string]int) {
	s.tb.Helper()
	logged := s.Deliveries(client, filter)
	var missing, twice int
	for topic, count := range received {
		missing += max(count-logged[topic], 0)
	}
	for _, count := range logged {
		twice += count - 1
	}
	if len(received) == 0 || missing > 0 || twice > 0 {
		s.tb.Errorf("%s received %d messages; the log lacks %d of them, and has %d twice",
			client, len(received), missing, twice)
	}
}
