package cluster

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
)

func TestErasedPayloadsLeaveTheDiskOfEveryNode(t *testing.T) {
	s := prepare(t).start(longLease...)
	away := s.b.join(t, mqtttest.Options{ID: "away", Persistent: true})
	away.Subscribe("ann/#", 1)
	away.Disconnect()
	car := s.a.client(t)
	car.Publish("ann/car", strings.Repeat("ann's queued ", 2000), 1)
	car.Retain("ann/home", strings.Repeat("ann's retained ", 2000))
	for _, n := range s.nodes() {
		harness.Eventually(t, "each node has stored it", func() bool { return len(n.FilesWith("ann's retained")) > 0 })
	}
	s.c.Stop()

	s.a.Must(http.MethodPost, "/v1/erasures", harness.Object{"filter": "ann/#"})
	s.b.Kill()
	equal(t, "the files of the node that was asked", fmt.Sprint(s.a.FilesWith("ann's")), "[]")
	equal(t, "the files of a node that was killed at once", fmt.Sprint(s.b.FilesWith("ann's")), "[]")
	s.c.up(t)
	harness.Eventually(t, "the node that was down has erased", func() bool { return len(s.c.FilesWith("ann's")) == 0 })
}
