package e2e

import (
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gorilla/websocket"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

// Telos receives through mochi-mqtt. These tests cover those of its flaws that
// no test of the specification or of a guarantee does.

func TestEveryTruncatedPacketEndsOnlyItsConnection(t *testing.T) {
	s := inMQTT5(t)
	bystander := s.subscriber("~")
	filters, props := []mq.Filter{{Filter: "!AP/cut{a}", QoS: 1}}, mq.Props{mq.User("k", "v")}
	connect := mq.Options{
		ID: "cut", Username: "u", Password: "p", Props: props, Will: &mq.Packet{
			Topic: "cut", Payload: "x", Props: props,
		},
	}
	for _, whole := range [][]byte{
		connect.Encode(),
		mq.Packet{Type: mq.Subscribe, ID: 1, Filters: filters, Props: props}.Encode(mq.V5),
		mq.Packet{Type: mq.Unsubscribe, ID: 1, Filters: filters, Props: props}.Encode(mq.V5),
		mq.Packet{Type: mq.Publish, ID: 1, QoS: 1, Topic: "cut", Props: props}.Encode(mq.V5),
	} {
		for length := range len(whole) - 2 {
			c := s.open
			if mq.Type(whole[0]>>4) != mq.Connect {
				c = s.client
			}
			client := c()
			client.SendBytes(append(mq.Frame(whole[0], whole[2:2+length]), 0xC0, 0, 0xE0, 0))
			expectNoSession(t, client)
		}
	}
	s.publish("~", "still there")
	bystander.ExpectOnly("still there")
}

func TestHugeLengthIsRefusedBeforeItsBodyAndBeforeLogin(t *testing.T) {
	s := inMQTT5(t, "--connect-timeout", "1h")
	if most := s.client().Connack.Props.Int(mq.MaximumPacketSize); most == 0 || most > 64<<20 {
		t.Errorf("the advertised Maximum Packet Size is %d", most)
	}
	c := s.open()
	c.SendBytes([]byte{0x10, 0xFF, 0xFF, 0xFF, 0x7F})
	expectNoSession(t, c)
}

func TestAckWithUserPropertiesHasAValidCode(t *testing.T) {
	s := inMQTT5(t)
	s.subscriber("~")
	for _, qos := range []byte{1, 2} {
		ack := s.client().TryPublish(mq.Packet{Topic: s.root, QoS: qos, Props: mq.Props{mq.User("k", "v")}})
		equal(t, "the code", ack.Code, 0)
	}
}

func TestRefusedPublishGetsTheAckOfItsQoSAndGoesNowhere(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		sub := s.subscriber("~/#", "!AIP/~/#", "$SYS/~")
		for _, topic := range []string{"!AIP/~/x{a//b}", "$SYS/~"} {
			for _, qos := range levels {
				c := s.client()
				ack := c.TryPublish(mq.Packet{Topic: s.at(topic), Payload: "refused", QoS: qos, Retain: true})
				if qos > 0 && s.version == mq.V5 {
					equal(t, "the answer", ack.Type, mq.Publish+mq.Type(qos))
					equal(t, "it failed", ack.Failed(), true)
					c.Ping()
					equal(t, "the count of other packets", len(c.Unread()), 0)
				}
			}
		}
		sub.ExpectNothing()
		s.subscriber("~/#", "$SYS/~").ExpectNothing()
	})
}

// MQTT-4.3.3-9.
func TestIDOfARefusedQoS2PublishIsFreeAgain(t *testing.T) {
	s := inMQTT5(t)
	sub, c := s.subscriber("~"), s.client()
	c.Send(mq.Packet{Type: mq.Publish, Topic: "!RESERVE/no/braces", QoS: 2, ID: 5})
	equal(t, "the command failed", c.Await(mq.Pubrec).Failed(), true)
	c.Send(mq.Packet{Type: mq.Publish, Topic: s.root, Payload: "new", QoS: 2, ID: 5})
	c.Await(mq.Pubcomp)
	sub.ExpectOnly("new")
}

func TestWillCannotForgeSysTopics(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		equal(t, "the client is let in", s.try(mq.Options{Will: s.will("$SYS/~", "forged")}).Connack.Code == 0, false)
	})
}

func TestExpiredSessionLeavesNoSubscriptionBehind(t *testing.T) {
	s := inMQTT5(t)
	c := s.join(mq.Options{ID: "~", Persistent: true, Props: mq.Props{mq.Int(mq.SessionExpiry, 1)}})
	c.Subscribe(s.at("~/#"), 1)
	c.Subscribe(s.at("$share/g/~/#"), 1)
	c.Disconnect()
	letPass(2100 * time.Millisecond)
	next := s.session("~")
	s.publish("~/x", "x")
	next.ExpectNothing()
}

func TestBurstToAReaderThatLagsLosesNothing(t *testing.T) {
	s := inMQTT5(t)
	sub := s.subscriber("~")
	l := s.startLoad(s.root, 1)
	l.awaitAcked(10_000)
	l.stop()
	sub.Expect(numbered(int(l.acked.Load()))...)
}

func TestWebSocketRefusesForeignOrigins(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, "--ws", harness.AnyPort, "--ws-origin", "https://app.example")
	for origin, status := range map[string]int{
		"":                              http.StatusSwitchingProtocols,
		"https://app.example":           http.StatusSwitchingProtocols,
		"https://other.example":         http.StatusForbidden,
		"https://app.example.other.org": http.StatusForbidden,
	} {
		header := http.Header{"Sec-WebSocket-Protocol": {"mqtt"}}
		if origin != "" {
			header.Set("Origin", origin)
		}
		conn, response, err := websocket.DefaultDialer.Dial("ws://"+s.WS+"/mqtt", header)
		if response == nil {
			t.Fatal(err)
		}
		response.Body.Close()
		equal(t, "the status for "+origin, response.StatusCode, status)
		if err == nil {
			conn.Close()
		}
	}
}

func TestShutdownWinsAgainstNewConnections(t *testing.T) {
	t.Parallel()
	s := harness.Start(t)
	var dialers sync.WaitGroup
	defer dialers.Wait()
	defer s.Kill()
	letIn := make(chan struct{}, 1000)
	for address, i := s.MQTT, 0; i < 4; i++ {
		dialers.Go(func() {
			for range cap(letIn) / 4 {
				o := mq.Options{ID: strings.Repeat("c", 1+i%2), Persistent: true}
				conn, err := mq.Dial(address, o)
				if err != nil {
					return
				}
				_ = conn.SendBytes(o.Encode())
				_, _ = conn.Receive()
				conn.Close()
				letIn <- struct{}{}
			}
		})
	}
	harness.Eventually(t, "clients come and go", func() bool { return len(letIn) >= 20 })
	s.Stop()
}
