package purposeclient_test

import (
	"errors"
	"net/url"
	"strings"
	"testing"

	"github.com/eclipse/paho.golang/autopaho"
	"github.com/eclipse/paho.golang/paho"

	purposeclient "github.com/telos-mqtt/telos/clients/go"
	"github.com/telos-mqtt/telos/internal/e2e/harness"
)

func TestTheUsersHooksRunAndTakeNothingAway(t *testing.T) {
	t.Parallel()
	calls := make(chan string, 10)
	u := join(t, harness.Shared(t), func(config *autopaho.ClientConfig) {
		config.OnConnectionUp = func(*autopaho.ConnectionManager, *paho.Connack) { calls <- "old" }
		old := config.OnConnectionUp
		config.OnConnectionUp = func(conn *autopaho.ConnectionManager, ack *paho.Connack) {
			old(conn, ack)
			calls <- "new"
		}
		config.ConnectPacketBuilder = func(p *paho.Connect, _ *url.URL) (*paho.Connect, error) {
			p.Properties = &paho.ConnectProperties{User: paho.UserProperties{{Key: "app", Value: "test"}}}
			return p, nil
		}
	})
	if first, second := <-calls, <-calls; first != "old" || second != "new" {
		t.Errorf("the hooks ran as %s, %s", first, second)
	}
	err := u.Publish(t.Context(), &paho.Publish{Topic: "$SYS/x", QoS: 1})
	refusal, refused := errors.AsType[*purposeclient.Refusal](err)
	if !refused || !strings.Contains(refusal.Reason, "$SYS") {
		t.Errorf("got %v, want a refusal with the broker's reason", err)
	}
}
