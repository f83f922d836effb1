package e2e

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/internal/testenv"
)

func bridgeState(id string) string { return "$SYS/broker/connection/" + id + "/state" }

// startBridge starts a Mosquitto that bridges ~/# both ways, with default settings but for those given.
func (s *stage) startBridge(settings string) (process *harness.Process, address string) {
	s.t.Helper()
	program, file := testenv.Program(s.t, "mosquitto", "mosquitto"), filepath.Join(s.t.TempDir(), "mosquitto.conf")
	address = testenv.FreeAddr(s.t)
	config := fmt.Sprintf("listener %s 127.0.0.1\nallow_anonymous true\nconnection ~\naddress %s\ntopic ~/# "+
		"both 1\n%s\n",
		portOf(s.t, address)[1:], s.MQTT, settings)
	must(s.t, os.WriteFile(file, []byte(s.at(config)), 0o600))
	process = harness.Spawn(s.t, harness.Command(program, "-c", file))
	harness.Eventually(s.t, "Mosquitto listens", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return process, address
}

func TestMosquittoBridgeWorksUnchanged(t *testing.T) {
	t.Parallel()
	each(t, []string{"mqttv31", "mqttv311", "mqttv50"}, func(t *testing.T, protocol string) {
		s := ownStage(t)
		state, here := s.subscriber(bridgeState("+")), s.subscriber("~/#")
		here.Retain(s.at("~/before"), "before")
		here.Expect("before")
		mosquitto, address := s.startBridge("bridge_protocol_version " + protocol)
		state.Expect("1")
		there := mq.Join(t, address, mq.Options{})
		there.Subscribe(s.at("~/#"), 1)
		there.Expect("before")

		// An echo of either message would come before the one that follows it.
		there.Retain(s.at("~/up"), "up")
		here.Expect("up")
		here.Retain(s.at("~/down"), "down")
		there.Expect("up", "down")
		there.Publish(s.at("~/last"), "last", 1)
		here.Expect("down", "last")
		there.ExpectOnly("last")

		for _, broker := range []string{s.MQTT, address} {
			late := mq.Join(t, broker, mq.Options{})
			late.Subscribe(s.at("~/#"), 1)
			equalList(t, "the retained messages", sorted(mq.Payloads(late.Drain())), "before", "down", "up")
		}
		mosquitto.Kill()
		state.Expect("0")
		s.subscriber(bridgeState("+")).ExpectOnly("0")
	})
}

func TestBridgeStateOpensNothingElseUnderSys(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		sub := s.subscriber("$SYS/broker/connection/~/#", "$SYS/broker/connection/~other/#", "$SYS/broker/~")
		for _, topic := range []string{bridgeState("~other"), bridgeState("~") + "/x", bridgeState("~/x"),
			"$SYS/broker/~"} {
			forged := mq.Packet{Topic: s.at(topic), Payload: "forged", QoS: 1}
			equal(t, topic+" failed", s.join(mq.Options{ID: "~"}).TryPublish(forged).Failed(), true)
			equal(t, "a will on "+topic+" is let in", s.try(mq.Options{ID: "~", Will: &forged}).Connack.Code == 0,
				false)
		}
		s.join(mq.Options{ID: "~"}).Publish(s.at(bridgeState("~")), "1", 1)
		sub.ExpectOnly("1")
	})
}

// A bridge tells its state unasked, and must get to its messages whether or not it may.
func TestBridgeStateNeedsARoleAndTheBridgeDoesNot(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	s.PutPolicy(`roles["plain"] := {"publish": ["#"], "subscribe": ["#", "$SYS/#"]}
roles["telling"] := {"publish": ["$SYS/broker/connection/{clientid}/state"]}`)
	s.grant("plain", "plain")
	s.PutPrincipal("telling", password, "plain", "telling")
	for name, states := range map[string][]string{"plain": nil, "telling": {"1", "0"}} {
		s := newStage(t, s.Server, mq.V5)
		state, here := s.join(login("plain")), s.join(login("plain"))
		state.Subscribe(s.at(bridgeState("~")), 1)
		here.Subscribe(s.at("~/up"), 1)
		here.Retain(s.at("~/down"), "down")
		mosquitto, address := s.startBridge("remote_clientid ~\nremote_username " + name + "\nremote_password " +
			password)
		there := mq.Join(t, address, mq.Options{})
		there.Subscribe(s.at("~/down"), 1)
		there.Expect("down")
		there.Publish(s.at("~/up"), "up", 1)
		here.Expect("up")
		mosquitto.Kill()
		if states == nil {
			s.AwaitLog("will refused", s.root, "no role grants publishing")
		}
		state.Expect(states...)
		state.ExpectNothing()
	}
}
