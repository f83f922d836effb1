package e2e

import (
	"crypto/tls"
	"net"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gorilla/websocket"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

// MQTT.js does this, against MQTT-3.3.4-7. Its PUBRELs come behind all of its messages.
func TestPublisherThatPassesReceiveMaximumLosesNothing(t *testing.T) {
	t.Parallel()
	each(t, []byte{1, 2}, func(t *testing.T, qos byte) {
		s, payloads := sharedStage(t, mq.V5), numbered(3000)
		s.offline("~/sub", "~", qos)
		pub := s.session("~/pub")
		equal(t, "the advertised maximum", pub.Connack.Props.Int(mq.ReceiveMaximum), 1024)
		var burst []mq.Packet
		for _, payload := range payloads {
			burst = append(burst, mq.Packet{
				Type: mq.Publish, Topic: s.root, Payload: payload, QoS: qos, ID: pub.NextID(),
			})
		}
		pub.Send(burst...)
		for _, kind := range [][]mq.Type{1: {mq.Puback}, 2: {mq.Pubrec, mq.Pubcomp}}[qos] {
			for _, p := range burst {
				ack := pub.Await(kind)
				if ack.ID != p.ID || ack.Code != 0 {
					t.Fatalf("%v answers %v", ack, p)
				}
			}
		}
		s.session("~/sub").ExpectOnly(payloads...)
	})
}

// slowLine sends what is written in twelve parts over 3.6 s, once it is switched on.
type slowLine struct {
	net.Conn
	on bool
}

func (l *slowLine) Write(p []byte) (int, error) {
	if !l.on {
		return l.Conn.Write(p)
	}
	for part := range slices.Chunk(p, len(p)/12+1) {
		letPass(300 * time.Millisecond)
		_, err := l.Conn.Write(part)
		if err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

// Under TLS the message is one record, of which the broker can read nothing until all has come.
func TestKeepAliveSparesAPacketThatIsStillArriving(t *testing.T) {
	t.Parallel()
	authority := harness.NewAuthority(t)
	server := harness.Start(t, authority.ServeFlags()...)
	for name, address := range map[string]string{"tcp": server.MQTT, "tls": server.MQTTS} {
		run(t, name, func(t *testing.T) {
			s, payload := newStage(t, server, mq.V311), strings.Repeat("x", 15_000)
			sub := s.subscriber("~")
			socket, err := net.Dial("tcp", address)
			must(t, err)
			defer socket.Close()
			line := &slowLine{Conn: socket}
			conn := net.Conn(line)
			if name == "tls" {
				config := authority.ClientConfig()
				config.ServerName, config.DynamicRecordSizingDisabled = "127.0.0.1", true
				conn = tls.Client(line, config)
			}
			_, err = conn.Write(mq.Options{Version: mq.V311, ID: s.root, KeepAlive: 2}.Encode())
			must(t, err)
			line.on = true
			_, err = conn.Write(mq.Packet{Type: mq.Publish, Topic: s.root, Payload: payload}.Encode(mq.V311))
			must(t, err)
			sub.Expect(payload)
		})
	}
}

// MQTT-3.1.2-22.
func TestKeepAliveEndsAPacketThatHasStoppedArriving(t *testing.T) {
	s := inMQTT5(t)
	c := s.join(mq.Options{KeepAlive: 1})
	c.SendBytes([]byte{0x30, 100, 0, 1})
	equal(t, "the DISCONNECT code", c.AwaitClose().Code, 0x8D)
}

// MQTT-3.1.2-22.
func TestWebSocketPingsDoNotKeepASilentClientAlive(t *testing.T) {
	t.Parallel()
	authority := harness.NewAuthority(t)
	s := newStage(t, harness.Start(t, authority.ServeFlags()...), mq.V5)
	watcher := s.subscriber("~")
	dialer := websocket.Dialer{TLSClientConfig: authority.ClientConfig(), Subprotocols: []string{"mqtt"}}
	conn, response, err := dialer.Dial("wss://"+s.WSS, nil)
	must(t, err)
	response.Body.Close()
	defer conn.Close()
	silent := mq.Options{ID: s.root, KeepAlive: 1, Will: s.will("~", "gone")}
	must(t, conn.WriteMessage(websocket.BinaryMessage, silent.Encode()))
	harness.Eventually(t, "the will is published", func() bool {
		_ = conn.WriteMessage(websocket.PingMessage, nil) // it fails once the broker has hung up
		return len(watcher.Drain()) > 0
	})
}

// What the client's own socket holds is ahead in any case: about 128 KiB, of the 4 MB here.
func TestPingIsAnsweredAheadOfABacklog(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("SKIPPED: the sizes are those of Linux's sockets")
	}
	s := inMQTT5(t)
	sub, pub := s.client(), s.client()
	sub.Subscribe(s.root, 0)
	const count = 8000
	p := mq.Packet{Type: mq.Publish, Topic: s.root, Payload: strings.Repeat("x", 500)}
	pub.Send(slices.Repeat([]mq.Packet{p}, count)...)
	pub.Ping()
	// The message behind the ping shows that the ping has been answered, before the subscriber reads anything.
	pub.Subscribe(s.at("~/pinged"), 0)
	sub.Send(mq.Packet{Type: mq.Pingreq}, mq.Packet{Type: mq.Publish, Topic: s.at("~/pinged"), Payload: "pinged"})
	pub.Expect("pinged")
	sub.Await(mq.Pingresp)
	ahead := len(sub.Unread())
	t.Logf("%d messages came before PINGRESP", ahead)
	if ahead > count/8 {
		t.Errorf("that is over an eighth of the backlog of %d", count)
	}
	equal(t, "the count of messages", ahead+len(sub.Drain()), count)
}
