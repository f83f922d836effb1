package e2e

import (
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

func TestResponseTopicNeedsTheRightToPublishThereNow(t *testing.T) {
	t.Parallel()
	s := fleet(ownStage(t))
	books, car := s.join(login("books")), s.join(login("car1"))
	books.Subscribe("cars/#", 1)
	command := mq.Packet{
		Topic: "!RESERVE/any words at all", QoS: 1, Props: mq.Props{mq.Text(mq.ResponseTopic, "cars/car1/x")},
	}
	car.TryPublish(command)
	equal(t, "the results that reach others with the role", len(books.Drain()), 1)
	s.grant("car1")
	car.TryPublish(command)
	books.ExpectNothing()
}

func TestFailedCommandIsNotAcknowledgedIfItsReplyIsDropped(t *testing.T) {
	t.Parallel()
	s := ownStage(t, "--max-queue-bytes", "1024")
	c := s.join(mq.Options{Version: mq.V311, ManualAck: true})
	c.Subscribe("!REPLY", 0)
	c.Subscribe("t", 1)
	s.publish("t", strings.Repeat("x", 1024))
	c.Await(mq.Publish)
	equal(t, "the answer", c.TryPublish(mq.Packet{Topic: "!RESERVE/t", QoS: 1}).Type, mq.Disconnect)
}

func TestFiltersInOnePacketAreLimited(t *testing.T) {
	s := inMQTT5(t)
	const most = 65535
	filters := slices.Repeat([]mq.Filter{{Filter: "t"}}, most+1)
	s.client().Request(mq.Packet{Type: mq.Unsubscribe, Filters: filters[:most]})
	for _, kind := range []mq.Type{mq.Unsubscribe, mq.Subscribe} {
		c := s.client()
		c.Send(mq.Packet{Type: kind, ID: 1, Filters: filters}, mq.Packet{Type: mq.Disconnect})
		equal(t, "the code", c.AwaitClose().Code, mq.QuotaExceeded)
	}
}

// Writes never block, so answers to requests that a stranger sends and never reads would pile up in memory.
func TestWebSocketListenerAnswersOneRequestInTime(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, "--ws", harness.AnyPort, "--connect-timeout", "1s")
	for name, requests := range map[string]string{
		"many requests":           strings.Repeat("GET / HTTP/1.1\r\nHost: x\r\n\r\n", 3),
		"a body that never comes": "POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n",
	} {
		conn, err := net.Dial("tcp", s.WS)
		must(t, err)
		must(t, conn.SetDeadline(time.Now().Add(mq.Patience)))
		_, err = io.WriteString(conn, requests)
		must(t, err)
		answers, err := io.ReadAll(conn)
		if count := strings.Count(string(answers), "HTTP/1.1 "); err != nil || count > 1 {
			t.Errorf("%s: %d answers, and then %v", name, count, err)
		}
		must(t, conn.Close())
	}
}
