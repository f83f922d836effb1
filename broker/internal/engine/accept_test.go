package engine_test

import (
	"github.com/telos-mqtt/telos/broker/internal/client"
	"github.com/telos-mqtt/telos/broker/internal/engine"
	"github.com/telos-mqtt/telos/broker/internal/front"
)

func init() {
	engine.NewAccept = func(e *engine.Engine, control engine.OpenControl) front.Accept {
		return (&client.Acceptor{Engine: e, Control: control}).Accept
	}
}
