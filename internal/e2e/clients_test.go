package e2e

import (
	"context"
	"net"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/eclipse/paho.golang/autopaho"
	"github.com/eclipse/paho.golang/paho"
	paho3 "github.com/eclipse/paho.mqtt.golang"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/internal/testenv"
)

// overEachTransport runs test for each listener of one server.
func overEachTransport(t *testing.T, test func(t *testing.T, s *stage, address string, authority *harness.Authority)) {
	t.Parallel()
	authority := harness.NewAuthority(t)
	server := harness.Start(t, authority.ServeFlags()...)
	for scheme, address := range map[string]string{"tcp": server.MQTT, "tls": server.MQTTS, "ws": server.WS + "/mqtt",
		"wss": server.WSS} {
		run(t, scheme, func(t *testing.T) { test(t, newStage(t, server, mq.V5), scheme+"://"+address, authority) })
	}
}

func portOf(t *testing.T, address string) string {
	t.Helper()
	_, port, err := net.SplitHostPort(address)
	must(t, err)
	return ":" + port
}

func receive[V any](t *testing.T, from <-chan V) (value V) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(mq.Patience):
		t.Fatal("no message came")
	}
	return value
}

// MQTT-6.0.0-2: packets need not line up with frames, records or segments.
func TestPacketsMayBeSplitOrJoinedOnEveryTransport(t *testing.T) {
	overEachTransport(t, func(t *testing.T, s *stage, address string, authority *harness.Authority) {
		for _, v := range versions {
			watcher := s.subscriber("~/will")
			c := mq.Join(t, address, mq.Options{
				Version: v, TLS: authority.ClientConfig(), Will: s.will("~/will", "gone"),
			})
			c.Subscribe(s.root, 2)
			p := mq.Packet{Type: mq.Publish, Topic: s.root, Payload: "x"}
			for _, b := range p.Encode(v) {
				c.SendBytes([]byte{b})
			}
			c.Send(p, p)
			big := strings.Repeat("y", 300_000)
			c.Publish(s.root, big, 2)
			c.ExpectOnly("x", "x", "x", big)
			c.Drop()
			watcher.Expect("gone")
		}
	})
}

func TestPahoForMQTT3(t *testing.T) {
	overEachTransport(t, func(t *testing.T, s *stage, address string, authority *harness.Authority) {
		wait := func(token paho3.Token) {
			t.Helper()
			receive(t, token.Done())
			must(t, token.Error())
		}
		for _, level := range []uint{3, 4} {
			s, got := newStage(t, s.Server, mq.V5), make(chan string, 100)
			c := paho3.NewClient(paho3.NewClientOptions().AddBroker(address).SetProtocolVersion(level).
				SetTLSConfig(authority.ClientConfig()).
				SetClientID(s.root).SetCleanSession(false).SetAutoReconnect(false).
				SetDefaultPublishHandler(func(_ paho3.Client, m paho3.Message) {
					got <- m.Topic() + " " + string(m.Payload())
				}))
			wait(c.Connect())
			wait(c.Publish(s.at("!RESERVE/~/HASH{a}"), 1, false, ""))
			wait(c.Publish(s.at("!RESERVE/~/private{|a}"), 2, false, ""))
			wait(c.Subscribe(s.at("!AP/~/HASH{a}"), 2, nil))
			for _, qos := range levels {
				wait(c.Publish(s.at("~/private"), qos, false, "denied"))
				wait(c.Publish(s.at("~/x"), qos, false, "live"))
				equal(t, "the message", receive(t, got), s.at("~/x live"))
			}
			refused := c.Subscribe(s.at("!AP/~/x{b}"), 1, nil)
			wait(refused)
			equal(t, "the SUBACK code", refused.(*paho3.SubscribeToken).Result()[s.at("!AP/~/x{b}")], mq.Failure)
			c.Disconnect(1000)
			s.awaitOffline("~")

			s.publish("~/x", "queued")
			wait(c.Connect())
			equal(t, "the message", receive(t, got), s.at("~/x queued"))
			c.Disconnect(1000)
		}
	})
}

func TestPahoForMQTT5(t *testing.T) {
	overEachTransport(t, func(t *testing.T, s *stage, address string, authority *harness.Authority) {
		ctx, cancel := context.WithTimeout(t.Context(), 2*mq.Patience)
		defer cancel()
		server, err := url.Parse(address)
		must(t, err)
		got := make(chan *paho.Publish, 100)
		c, err := autopaho.NewConnection(ctx, autopaho.ClientConfig{
			ServerUrls: []*url.URL{server}, TlsCfg: authority.ClientConfig(),
			ClientConfig: paho.ClientConfig{ClientID: s.root, OnPublishReceived: []func(
				paho.PublishReceived,
			) (bool, error){
				func(r paho.PublishReceived) (bool, error) { got <- r.Packet; return true, nil },
			}},
		})
		must(t, err)
		must(t, c.AwaitConnection(ctx))
		publish := func(topic string, qos byte, properties ...paho.UserProperty) error {
			_, err := c.Publish(ctx, &paho.Publish{
				Topic: s.at(topic), QoS: qos, Properties: &paho.PublishProperties{User: properties},
			})
			return err
		}
		subscribe := func(purpose string) error {
			_, err := c.Subscribe(ctx, &paho.Subscribe{
				Subscriptions: []paho.SubscribeOptions{{Topic: s.at("~/#"), QoS: 2}},
				Properties:    &paho.SubscribeProperties{User: paho.UserProperties{{Key: "purpose", Value: purpose}}},
			})
			return err
		}
		must(t, publish("!RESERVE/~/HASH{a,b}", 1))
		must(t, subscribe("a"))
		equal(t, "a denied purpose is an error", subscribe("c") != nil, true)
		equal(t, "a malformed command is an error", publish("!RESERVE/~", 1) != nil, true)
		for _, qos := range levels {
			must(t, publish("~/denied", qos, paho.UserProperty{Key: "allow-purposes", Value: "b"}))
			must(t, publish("~/x", qos))
			p := receive(t, got)
			equal(t, "the topic", p.Topic, s.at("~/x"))
			equal(t, "the QoS", p.QoS, qos)
			equal(t, "telos-purpose", p.Properties.User.Get("telos-purpose"), "a")
		}
		must(t, c.Disconnect(ctx))
	})
}

// Mosquitto's clients speak TCP and TLS, and no WebSocket.
func TestMosquittosClients(t *testing.T) {
	t.Parallel()
	pub, sub := testenv.Program(t, "mosquitto_pub", "mosquitto-clients"), testenv.Program(t, "mosquitto_sub",
		"mosquitto-clients")
	authority := harness.NewAuthority(t)
	server := harness.Start(t, authority.ServeFlags()...)
	each(t, []string{"tcp 31", "tcp 311", "tcp 5", "tls 31", "tls 311", "tls 5"}, func(t *testing.T, name string) {
		s := newStage(t, server, mq.V5)
		transport, version, _ := strings.Cut(name, " ")
		common := []string{"-V", version, "-h", "127.0.0.1", "-p", portOf(t, s.MQTT)[1:]}
		if transport == "tls" {
			common = []string{
				"-V", version, "-h", "127.0.0.1", "-p", portOf(t, s.MQTTS)[1:], "--cafile", authority.File,
			}
		}
		call := func(program, arguments string) string {
			t.Helper()
			p := harness.Spawn(t, harness.Command(program, append(strings.Fields(s.at(arguments)), common...)...))
			equal(t, "the exit status of "+arguments, p.Wait(t), 0)
			return p.Output()
		}
		call(pub, "-q 1 -n -t !RESERVE/~/HASH{a|a/x}")
		call(pub, "-q 2 -r -m retained -t ~/r")
		equal(t, "the output", call(sub, "-v -C 1 -t !AP/~/PLUS{a}"), s.at("~/r retained\n"))
		contains(t, "the output", call(sub, "-t !AP/~/PLUS{a/x}"), "denied")

		// In MQTT 5 this client takes 20 messages at a time.
		call(sub, "-c -i ~ -q 1 -E -t !AP/~/burst{a}")
		s.publish("~/burst", numbered(200)...)
		equalList(t, "the burst", strings.Fields(call(sub, "-c -i ~ -q 1 -C 200 -t !AP/~/burst{a}")), numbered(200)...)
	})
}
