//go:build unix

package cluster

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
)

// mostMessages bounds what one publisher sends, and pace how fast.
const (
	mostMessages = 50_000
	pace         = 4 * time.Millisecond
)

// device is a client with a persistent session that reconnects as real ones do, to whichever node is its home.
type device struct {
	t       *testing.T
	id      string
	home    atomic.Pointer[node]
	conn    atomic.Pointer[mqtttest.Conn]
	at      atomic.Pointer[node] // where it last connected
	running context.Context
	stop    func()
}

// run calls session for each connection, until the device is stopped or session returns nil.
func (d *device) run(t *testing.T, id string, home *node, session func(conn *mqtttest.Conn) error) {
	running, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	d.t, d.id, d.running = t, id, running
	d.home.Store(home)
	d.stop = func() {
		cancel()
		d.hangUp()
		<-done
	}
	t.Cleanup(d.stop)
	go func() {
		defer close(done)
		for first := true; running.Err() == nil; time.Sleep(5 * pace) {
			conn, resumed := d.connect()
			if conn == nil {
				continue
			}
			if !first && !resumed {
				t.Errorf("%s has lost its session", id)
			}
			err := session(conn)
			conn.Close()
			first = false
			if err == nil {
				return
			}
		}
	}()
}

func (d *device) connect() (conn *mqtttest.Conn, resumed bool) {
	o, home := mqtttest.Options{ID: d.id, Persistent: true}, d.home.Load()
	conn, err := mqtttest.Dial(home.address(), o)
	if err != nil {
		return nil, false
	}
	d.conn.Store(conn)
	if d.running.Err() == nil && conn.SendBytes(o.Encode()) == nil {
		if ack, err := conn.Receive(); err == nil && ack.Type == mqtttest.Connack && ack.Code == 0 {
			d.at.Store(home)
			return conn, ack.Present
		}
	}
	conn.Close()
	return nil, false
}

func (d *device) hangUp() {
	if conn := d.conn.Load(); conn != nil {
		conn.Close()
	}
}

// moveTo breaks the connection, wherever it stands, and returns once there is one to n.
func (d *device) moveTo(n *node) {
	d.t.Helper()
	d.home.Store(n)
	d.hangUp()
	harness.Eventually(d.t, d.id+" is on "+n.name, func() bool { return d.at.Load() == n })
}

// publisher sends 1, 2, 3, … on one topic, each until it is acknowledged.
type publisher struct {
	device
	topic    string
	qos      byte
	acked    atomic.Int64
	finish   atomic.Bool
	finished atomic.Bool
	pending  *mqtttest.Packet // belongs to the device's goroutine
}

func publish(t *testing.T, home *node, topic string, qos byte) *publisher {
	p := &publisher{topic: topic, qos: qos}
	p.run(t, mqtttest.Unique("publisher"), home, p.session)
	return p
}

func (p *publisher) session(conn *mqtttest.Conn) error {
	for p.pending != nil || !p.finish.Load() && p.acked.Load() < mostMessages {
		if next := p.acked.Load() + 1; p.pending == nil {
			time.Sleep(pace)
			p.pending = &mqtttest.Packet{
				Type: mqtttest.Publish, Topic: p.topic, QoS: p.qos, ID: uint16(next),
				Payload: strconv.FormatInt(next, 10),
			}
		}
		err := conn.Send(*p.pending)
		p.pending.Dup = p.pending.Type == mqtttest.Publish
		if err != nil {
			return err
		}
		switch ack, err := conn.Receive(); {
		case err != nil || ack.Type == mqtttest.Disconnect:
			return fmt.Errorf("%v: %w", ack, err)
		case ack.Type == mqtttest.Pubrec && !ack.Failed():
			p.pending = &mqtttest.Packet{Type: mqtttest.Pubrel, ID: ack.ID}
		case ack.Type == mqtttest.Pubcomp || ack.Type == mqtttest.Puback && !ack.Failed():
			p.pending = nil
			p.acked.Add(1)
		default:
			p.t.Errorf("%s was answered with %v", p.topic, ack)
			return nil
		}
	}
	p.finished.Store(true)
	return nil
}

// subscriber checks each topic's numbers as they come.
type subscriber struct {
	device
	filter     string
	subscribed atomic.Bool
	held       map[uint16]bool // QoS 2 identifiers that await PUBREL

	mu      sync.Mutex // guards the fields below
	last    map[string]int64
	repeats int // at QoS 1, and not marked as such
}

func subscribe(t *testing.T, home *node, filter string) *subscriber {
	t.Helper()
	s := &subscriber{filter: filter, held: map[uint16]bool{}, last: map[string]int64{}}
	s.run(t, mqtttest.Unique("subscriber"), home, s.session)
	harness.Eventually(t, "the subscription to "+filter+" is granted", s.subscribed.Load)
	return s
}

func (s *subscriber) session(conn *mqtttest.Conn) error {
	if !s.subscribed.Load() {
		if err := conn.Send(mqtttest.Packet{Type: mqtttest.Subscribe, ID: 1,
			Filters: []mqtttest.Filter{{Filter: s.filter, QoS: 2}}}); err != nil {
			return err
		}
	}
	for {
		p, err := conn.Receive()
		switch {
		case err != nil:
			return err
		case p.Type == mqtttest.Suback:
			s.subscribed.Store(p.Codes[0] == 2)
		case p.Type == mqtttest.Pubrel:
			delete(s.held, p.ID)
		case p.Type == mqtttest.Publish && (p.QoS < 2 || !s.held[p.ID]):
			s.take(p)
			if p.QoS == 2 {
				s.held[p.ID] = true
			}
		}
		if ack, due := mqtttest.AckOf(p); due {
			_ = conn.Send(ack) // the next read fails too
		}
	}
}

func (s *subscriber) take(p mqtttest.Packet) {
	s.mu.Lock()
	defer s.mu.Unlock()
	n, _ := strconv.ParseInt(p.Payload, 10, 64)
	switch last := s.last[p.Topic]; {
	case n > last+1, n <= last && p.QoS == 2:
		s.t.Errorf("%s got %d after %d on %s", s.id, n, last, p.Topic)
	case n <= last && !p.Dup:
		s.repeats++
	}
	s.last[p.Topic] = max(s.last[p.Topic], n)
}

func (s *subscriber) has(topic string) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.last[topic]
}

// traffic is messages for billing at QoS 1 and 2, from every node to every node.
type traffic struct {
	t           *testing.T
	publishers  []*publisher
	subscribers []*subscriber
}

func (s *site) startTraffic() *traffic {
	s.t.Helper()
	s.a.insist(s.t, "PUT", "/v1/reservations", harness.Object{
		"filter": "cars/#", "allow": []string{"operational", "marketing"},
	})
	tr := &traffic{t: s.t}
	for _, n := range s.nodes() {
		tr.subscribers = append(tr.subscribers, subscribe(s.t, n, "!AP/cars/load/#{operational/billing}"))
	}
	for _, n := range s.nodes() {
		tr.publishers = append(tr.publishers, publish(s.t, n, "cars/load/1/"+n.name, 1),
			publish(s.t, n, "cars/load/2/"+n.name, 2))
	}
	tr.flows()
	return tr
}

// flows waits until each subscriber has messages that each publisher has yet to send.
func (tr *traffic) flows() {
	tr.t.Helper()
	tr.flowsFrom(tr.publishers, tr.subscribers)
}

func (tr *traffic) flowsFrom(publishers []*publisher, subscribers []*subscriber) {
	tr.t.Helper()
	const more = 5
	var goals []int64
	for _, p := range publishers {
		goals = append(goals, p.acked.Load()+more)
	}
	for i, p := range publishers {
		for _, s := range subscribers {
			harness.Eventually(tr.t, fmt.Sprint(s.id, " has message ", goals[i], " on ", p.topic), func() bool {
				return s.has(p.topic) >= goals[i]
			})
		}
	}
}

// end stops the publishers, and waits until every subscriber has all that was acknowledged.
func (tr *traffic) end() {
	tr.t.Helper()
	for _, p := range tr.publishers {
		p.finish.Store(true)
	}
	var total int64
	for _, p := range tr.publishers {
		harness.Eventually(tr.t, "the publisher on "+p.topic+" has finished", p.finished.Load)
		for _, s := range tr.subscribers {
			harness.Eventually(tr.t, s.id+" has all of "+p.topic, func() bool {
				return s.has(p.topic) == p.acked.Load()
			})
		}
		total += p.acked.Load()
	}
	tr.t.Logf("%d messages reached each of %d subscribers", total, len(tr.subscribers))
}

// backlog is a subscriber for marketing that has one message in hand and more
// waiting on its node, published while marketing was allowed.
type backlog struct {
	*mqtttest.Client
	inHand mqtttest.Packet
}

func newBacklog(t *testing.T, on, from *node, topic string) *backlog {
	t.Helper()
	c := on.join(t, mqtttest.Options{ManualAck: true, Props: mqtttest.Props{mqtttest.Int(mqtttest.ReceiveMaximum, 1)}})
	c.Subscribe("!AP/"+topic+"{marketing}", 1)
	sender := from.client(t)
	for range 10 {
		sender.Publish(topic, "waiting", 1)
	}
	return &backlog{c, c.Await(mqtttest.Publish)}
}

// release makes room for the waiting messages.
func (b *backlog) release() { b.Ack(b.inHand) }
