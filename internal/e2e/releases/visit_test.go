package releases

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
)

// forever is the session expiry that never passes.
var forever = mqtttest.Int(mqtttest.SessionExpiry, 0xFFFFFFFF)

// visit is one MQTT connection: what the client did, and what the release answered.
type visit struct {
	Client, User, Password string           `json:",omitempty"`
	Version                mqtttest.Version `json:",omitempty"`
	Steps                  []step
	Released               any
}

// step publishes, subscribes, unsubscribes or does nothing, and then takes all the messages that are due.
type step struct {
	Publish, Payload       string         `json:",omitempty"`
	Subscribe, Unsubscribe string         `json:",omitempty"`
	Props                  mqtttest.Props `json:",omitempty"`
	// Awaits counts the messages to wait for, since the broker sends them in its own time.
	Awaits int `json:",omitempty"`
}

func (v visit) options() mqtttest.Options {
	o := mqtttest.Options{ID: v.Client, Username: v.User, Password: v.Password, Version: v.Version, Persistent: true}
	if v.Version != mqtttest.V311 {
		o.Props = mqtttest.Props{forever}
	}
	return o
}

// play returns what the server answers, as a JSON value.
func (v visit) play(t *testing.T, s *harness.Server) (answers any) {
	t.Helper()
	c := s.For(t).Try(v.options())
	seen := harness.Object{"code": c.Connack.Code, "session_present": c.Connack.Present}
	if c.Connack.Code == 0 {
		for i, step := range v.Steps {
			seen[strings.TrimSpace(fmt.Sprint(i, " ", step.Publish, step.Subscribe, step.Unsubscribe))] = step.play(c)
		}
		c.Disconnect()
	}
	encoded, err := json.Marshal(seen)
	must(t, err)
	must(t, json.Unmarshal(encoded, &answers))
	return answers
}

func (s step) play(c *mqtttest.Client) harness.Object {
	seen := harness.Object{}
	switch {
	case s.Publish != "":
		seen["code"] = c.TryPublish(mqtttest.Packet{Topic: s.Publish, Payload: s.Payload, QoS: 1, Props: s.Props}).Code
	case s.Subscribe != "":
		seen["code"] = c.TrySubscribe(mqtttest.Filter{Filter: s.Subscribe, QoS: 1}, s.Props...)
	case s.Unsubscribe != "":
		seen["code"] = c.Unsubscribe(s.Unsubscribe).Codes[0]
	}
	messages := []harness.Object{}
	for range s.Awaits {
		messages = append(messages, describe(c.Await(mqtttest.Publish)))
	}
	for _, p := range c.Drain() {
		messages = append(messages, describe(p))
	}
	seen["messages"] = messages
	return seen
}

// describe leaves out what time or wording may change: the seconds to expiry, and the sentences in a result.
func describe(p mqtttest.Packet) harness.Object {
	var payload any
	if json.Unmarshal([]byte(p.Payload), &payload) != nil {
		payload = fmt.Sprintf("%+q", p.Payload)
	}
	props := []string{}
	for _, prop := range p.Props {
		if prop.ID == mqtttest.MessageExpiry {
			prop.Int = 0
		}
		props = append(props, fmt.Sprintf("%#x %d %s %q", byte(prop.ID), prop.Int, prop.Key, prop.Text))
	}
	slices.Sort(props)
	return harness.Object{
		"topic": p.Topic, "payload": without(payload, "error", "warnings"), "qos": p.QoS, "retain": p.Retain,
		"props": props,
	}
}

func recordVisits(t *testing.T, s *harness.Server, path string, visits []visit) {
	t.Helper()
	for i, v := range visits {
		visits[i].Released = v.play(t, s)
	}
	writeJSON(t, path, visits)
}

func repeatVisits(t *testing.T, s *harness.Server, visits []visit) (breaks []string) {
	t.Helper()
	for _, v := range visits {
		breaks = append(breaks, differences("MQTT client "+v.Client, v.Released, v.play(t, s))...)
	}
	return breaks
}
