package e2e

import (
	"testing"
	"time"

	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

func (s *stage) will(topic, payload string, props ...mq.Prop) *mq.Packet {
	return &mq.Packet{Topic: s.at(topic), Payload: payload, QoS: 1, Props: props}
}

// MQTT-3.1.2-8, MQTT-3.1.2-10, MQTT-3.14.4-3, MQTT-3.1.4-3.
func TestWillIsPublishedUnlessTheClientSaysGoodbye(t *testing.T) {
	inEachVersion(t, func(_ *testing.T, s *stage) {
		sub := s.subscriber("~")
		s.join(mq.Options{Will: s.will("~", "polite")}).Disconnect()

		s.join(mq.Options{Will: s.will("~", "dropped")}).Drop()
		sub.Expect("dropped")

		s.join(mq.Options{Will: s.will("~", "protocol error")}).SendBytes([]byte{0, 0})
		sub.Expect("protocol error")

		s.join(mq.Options{ID: "~", Will: s.will("~", "taken over")})
		s.join(mq.Options{ID: "~"}).Drop()
		sub.Expect("taken over")
		sub.ExpectNothing()
	})
}

// Section 3.14.2.1.
func TestDisconnectMayAskForTheWill(t *testing.T) {
	s := inMQTT5(t)
	sub := s.subscriber("~")
	for _, code := range []byte{mq.DisconnectWithWill, mq.Failure} {
		s.join(mq.Options{Will: s.will("~", "asked for")}).Send(mq.Packet{Type: mq.Disconnect, Code: code})
		sub.Expect("asked for")
	}
}

// MQTT-3.1.2-14, MQTT-3.1.2-15, MQTT-3.1.3-10.
func TestWillKeepsItsQoSRetainAndProperties(t *testing.T) {
	inEachVersion(t, func(t *testing.T, s *stage) {
		sub := s.client()
		sub.Subscribe(s.at("~/+"), 2)
		s.join(mq.Options{Will: &mq.Packet{Topic: s.at("~/kept"), Payload: "kept", QoS: 2, Retain: true,
			Props: everyProperty}}).Drop()
		got := sub.Expect("kept")[0]
		equal(t, "the QoS", got.QoS, 2)
		if s.version == mq.V5 {
			expectEveryProperty(t, got)
		}
		s.join(mq.Options{Will: s.will("~/passing", "passing")}).Drop()
		sub.Expect("passing")
		s.subscriber("~/+").ExpectOnly("kept")
	})
}

// Section 3.1.3.4: the payload may be empty, as devices use it to clear their status.
func TestEmptyWillClearsARetainedMessage(t *testing.T) {
	inEachVersion(t, func(_ *testing.T, s *stage) {
		sub := s.subscriber("~")
		c := s.join(mq.Options{Will: &mq.Packet{Topic: s.root, QoS: 1, Retain: true}})
		c.Retain(s.root, "online")
		c.Drop()
		sub.Expect("online", "")
		s.subscriber("~").ExpectNothing()
	})
}

// MQTT-3.1.2-8, MQTT-3.1.3-9, section 3.1.3.2.2.
func TestWillDelay(t *testing.T) {
	t.Parallel()
	delayed := func(s *stage, delay, expiry uint32) mq.Options {
		return mq.Options{ID: "~", Persistent: true, Props: mq.Props{mq.Int(mq.SessionExpiry, expiry)},
			Will: s.will("~", "will", mq.Int(mq.WillDelay, delay))}
	}
	for name, tc := range map[string]struct {
		delay, expiry uint32
		least         time.Duration
	}{
		"the delay passes":          {1, 3600, time.Second},
		"the session expires first": {3600, 1, time.Second},
		"there is no session":       {3600, 0, 0},
	} {
		run(t, name, func(t *testing.T) {
			s := sharedStage(t, mq.V5)
			sub, c, began := s.subscriber("~"), s.join(delayed(s, tc.delay, tc.expiry)), time.Now()
			c.Drop()
			sub.Expect("will")
			if time.Since(began) < tc.least {
				t.Errorf("the will came after %v", time.Since(began))
			}
		})
	}
	run(t, "a clean start ends the session", func(t *testing.T) {
		s := sharedStage(t, mq.V5)
		sub := s.subscriber("~")
		s.join(delayed(s, 3600, 3600)).Drop()
		s.join(mq.Options{ID: "~"})
		sub.Expect("will")
	})
	run(t, "coming back cancels it", func(t *testing.T) {
		s := sharedStage(t, mq.V5)
		sub := s.subscriber("~")
		s.join(delayed(s, 3600, 3600)).Drop()
		s.awaitOffline("~")
		s.join(delayed(s, 3600, 3600)) // and so does a takeover
		s.session("~").Disconnect(mq.Int(mq.SessionExpiry, 0))
		sub.ExpectNothing()
	})
}
