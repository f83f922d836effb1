package engine

import (
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/mqtttest"
)

func TestDeepTopicsCountAgainstTheRetainedLimit(t *testing.T) {
	config := testConfig(t)
	config.Limits.RetainedBytes = 2000
	_, address := serve(t, config, reserving("other"))
	c := mqtttest.Join(t, address, mqtttest.Options{})
	deep := mqtttest.Packet{Topic: strings.Repeat("x/", 63), Payload: "1", QoS: 1, Retain: true}
	if ack := c.TryPublish(deep); ack.Code != mqtttest.QuotaExceeded {
		t.Errorf("a topic of 64 levels got %v", ack)
	}
	c.Retain(strings.Repeat("xx", 63), "1")
}
