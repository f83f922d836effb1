//go:build unix

package cluster

import (
	"net/http"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
)

func TestLogHasAllThatWasReceivedOnNodesKilledUnderAFleet(t *testing.T) {
	const most = 20_000
	s := prepare(t).start(longLease...)
	s.a.Reserve("cars/#", "billing", "")
	readers := map[*node]*harness.Reader{}
	for _, n := range s.nodes() {
		c := n.join(t, mqtttest.Options{ID: "service-" + n.name})
		c.Subscribe("!AP/cars/#{billing}", 0)
		readers[n] = harness.StartReader(c)
	}
	awaitMore := func() {
		for _, r := range readers {
			count := min(r.Count()+300, most)
			harness.Eventually(t, "more messages have come", func() bool { return r.Count() >= count })
		}
	}
	verify := func() {
		for _, n := range s.nodes() {
			n.insist(t, http.MethodGet, "/v1/decisions/export?kind=gap", nil) // it stores what it has recorded first
			contains(t, n.insist(t, http.MethodPost, "/v1/audit/verify", harness.Object{}).Body, `"ok":true`)
		}
	}
	fleet := harness.StartFleet(s.a.client(t), "cars", most)
	awaitMore()
	verify()
	awaitMore()
	// The publisher's node goes last, so that the others die with its messages coming in.
	for _, n := range []*node{s.c, s.b, s.a} {
		n.Kill()
	}
	fleet.Wait()
	s.start()
	verify()
	for n, r := range readers {
		s.a.ExpectOnRecord("service-"+n.name, "cars/#", r.Received())
	}
	equal(t, "gaps", len(s.a.List("/v1/decisions?kind=gap")), 0)
}
