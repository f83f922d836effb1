package client

import (
	"strings"

	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// isBridgeState reports whether topic is where a Mosquitto bridge with c's client id says that it is up or down.
// That is the one topic under $SYS that a client may publish on, and the broker itself never does.
func (c *client) isBridgeState(topic string) bool {
	rest, under := strings.CutPrefix(topic, "$SYS/broker/connection/")
	id, isState := strings.CutSuffix(rest, "/state")
	return under && isState && id == c.id && c.engine.Limits.CheckDepth(topic) == nil
}

// withBridgeOptions adds the options that a bridge needs and cannot ask for in MQTT 3: its own messages do not come
// back to it, and retained messages stay marked as retained.
func withBridgeOptions(options wire.Options, shared bool) wire.Options {
	options.NoLocal, options.RetainAsPublished = !shared, true
	return options
}
