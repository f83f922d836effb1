package e2e

import (
	"fmt"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

// A load publishes the payloads 0, 1, 2 and so on in the background, until it
// is stopped, its connection ends, a message is refused or it has sent mostLoad.
type load struct {
	t           *testing.T
	conn        *mq.Conn
	sent, acked atomic.Int64 // counts: sent rises before a write, and acked after an ack
	done        chan struct{}
}

const mostLoad = 20_000

func (s *stage) startLoad(topic string, qos byte) *load {
	s.t.Helper()
	l := &load{t: s.t, conn: s.client().Conn, done: make(chan struct{})}
	go func() {
		defer close(l.done)
		for err := error(nil); err == nil && l.sent.Load() < mostLoad; {
			err = l.round(topic, qos)
		}
	}()
	s.t.Cleanup(l.stop)
	return l
}

// round sends several messages at once, and sees them through.
func (l *load) round(topic string, qos byte) error {
	burst := make([]mq.Packet, 8)
	for i := range burst {
		burst[i] = mq.Packet{
			Type: mq.Publish, Topic: topic, QoS: qos, ID: uint16(i + 1), Payload: fmt.Sprint(l.sent.Add(1) - 1),
		}
	}
	err := l.conn.Send(burst...)
	for open := len(burst); open > 0 && err == nil; {
		var p mq.Packet
		p, err = l.conn.Receive()
		switch {
		case err != nil:
		case p.Failed() || p.Type == mq.Disconnect:
			err = fmt.Errorf("got %v", p)
		case p.Type == mq.Pubrec:
			l.acked.Add(1)
			err = l.conn.Send(mq.Packet{Type: mq.Pubrel, ID: p.ID})
		case p.Type == mq.Puback:
			l.acked.Add(1)
			open--
		default:
			open--
		}
	}
	return err
}

func (l *load) awaitAcked(count int64) {
	l.t.Helper()
	harness.Eventually(l.t, "the load has gone on", func() bool { return l.acked.Load() >= min(count, mostLoad) })
}

func (l *load) stop() {
	_ = l.conn.Close()
	<-l.done
}

func serialOf(t *testing.T, p mq.Packet) int64 {
	t.Helper()
	serial, err := strconv.ParseInt(p.Payload, 10, 64)
	must(t, err)
	return serial
}
