package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

func TestErasedPayloadsAreOffTheDiskWhenTheErasureIsAcknowledged(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	long := func(text string) string { return strings.Repeat(text+" ", 2000) }
	s.offline("away", "ann/queued", 1)
	s.offline("away", "bob/#", 1)
	reader, pub := s.session("reader"), s.client()
	reader.Subscribe("ann/delivered", 1)
	s.join(mq.Options{ID: "car", Persistent: true, Will: s.will("ann/will", "ann's will")})
	pub.Publish("bob/queued", "bob's stays", 1)
	pub.Publish("ann/queued", "ann's queued", 1, mq.User("name", "ann's property"))
	pub.Retain("ann/retained", long("ann's overwritten"))
	pub.Publish("ann/delivered", long("ann's delivered"), 1)
	pub.Retain("ann/retained", "ann's retained")
	const will = "YW5uJ3Mgd2lsbA" // it is stored in Base64
	for _, text := range []string{"ann's queued", "ann's property", "ann's retained", "ann's delivered", will} {
		equalList(t, "the files with "+text, s.FilesWith(text), "broker.db")
	}
	reader.Await(mq.Publish)
	reader.Ping()

	s.Must(http.MethodPost, "/v1/erasures", harness.Object{"filter": "ann/#"})
	s.Kill()
	equalList(t, "the files with a payload", s.FilesWith("ann's"))
	equalList(t, "the files with the will", s.FilesWith(will))
	s.Start()
	s.session("away").ExpectOnly("bob's stays")
}
