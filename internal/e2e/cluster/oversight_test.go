//go:build unix

package cluster

import (
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"slices"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
)

func TestOversightCoversEveryNode(t *testing.T) {
	onOneSite(prepare(t).start(longLease...), clientList, decisionLog, erasure, withdrawal)
}

// pairs returns two fields of each item, sorted.
func pairs(items []harness.Object, first, second string) string {
	var all []string
	for _, item := range items {
		all = append(all, fmt.Sprint(item[first], "@", item[second]))
	}
	slices.Sort(all)
	return fmt.Sprint(all)
}

func clientList(t *testing.T, s *site) {
	for _, n := range s.nodes() {
		n.join(t, mqtttest.Options{ID: "on-" + n.name}).Subscribe("!AP/listed{research}", 0)
	}
	s.c.client(t).Publish("nobody/reserved/this", "x", 1)
	for _, n := range s.nodes() {
		clients := slices.DeleteFunc(n.List("/v1/clients"), func(c harness.Object) bool {
			return fmt.Sprint(c["subscriptions"]) == "[]"
		})
		equal(t, "clients", pairs(clients, "id", "node"), "[on-a@a on-b@b on-c@c]")
		equal(t, "nodes", pairs(n.List("/v1/nodes"), "name", "state"), "[a@up b@up c@up]")
		contains(t, n.Must(http.MethodGet, "/v1/unreserved", nil).Body, "nobody/reserved/this")
	}
	contains(t, consolePage(t, s.b, "/console/clients"), "<span>on a</span>", "<span>on b</span>", "<span>on c</span>")
	output, err := s.a.telos(t, "nodes")
	equal(t, output, err, nil)
	contains(t, output, "NODE", "\na ", "\nb ", "\nc ")
}

func decisionLog(t *testing.T, s *site) {
	s.a.Reserve("logged/#", "research", "")
	var subscribers []*mqtttest.Client
	for _, n := range s.nodes() {
		c := n.join(t, mqtttest.Options{ID: "lab-" + n.name})
		c.Subscribe("!AP/logged/#{research}", 1)
		subscribers = append(subscribers, c)
	}
	s.a.client(t).Publish("logged/1", "x", 1)
	for _, c := range subscribers {
		c.Expect("x")
	}
	harness.Eventually(t, "the log has each node's delivery", func() bool {
		return pairs(s.b.List("/v1/decisions?topic=logged/1&allowed=true&kind=delivery"), "client",
			"node") == "[lab-a@a lab-b@b lab-c@c]"
	})
	contains(t, s.c.Must(http.MethodPost, "/v1/audit/verify", harness.Object{}).Body, `"ok":true`)
}

type erasureResult struct {
	Erased     struct{ Retained, Queued, Wills int }
	Recipients []harness.Object
	Warnings   []string
}

func erasure(t *testing.T, s *site) {
	s.a.Reserve("people/#", "research", "")
	away := mqtttest.Options{ID: "away", Persistent: true}
	c := s.b.join(t, away)
	c.Subscribe("!AP/people/#{research}", 1)
	c.Disconnect()
	s.b.join(t, mqtttest.Options{Will: &mqtttest.Packet{Topic: "people/ann/will", Payload: "x"}})
	holder := s.c.join(t, mqtttest.Options{ID: "holder"})
	holder.Subscribe("!AP/people/#{research}", 0)
	holder.Subscribe("!PBAC/ERASURES", 1)
	s.b.client(t).Retain("people/ann/home", "address")
	holder.Expect("address")

	var result erasureResult
	s.a.Must(http.MethodPost, "/v1/erasures", harness.Object{"filter": "people/ann/#"}).Decode(&result)
	equal(t, "retained, queued and wills", fmt.Sprint(result.Erased), "{1 1 1}")
	equal(t, "recipients", pairs(result.Recipients, "client", "count"), "[holder@1]")
	contains(t, holder.Await(mqtttest.Publish).Payload, "people/ann/#")
	s.c.join(t, away).ExpectNothing()
	for _, n := range s.nodes() {
		late := n.client(t)
		late.Subscribe("!AP/people/#{research}", 1)
		late.ExpectNothing()
	}
}

// withdrawal gives the other nodes no time at all after the acknowledgement.
func withdrawal(t *testing.T, s *site) {
	s.a.Reserve("cars/#", "marketing", "")
	car := s.a.client(t)
	for round := range 10 {
		topic := fmt.Sprint("cars/", round)
		onB, onC := newBacklog(t, s.b, s.b, topic), newBacklog(t, s.c, s.c, topic)
		if round%2 == 0 {
			s.a.Withdraw(topic, "marketing")
		} else {
			car.Command("!PBAC/WITHDRAW/" + topic + "{marketing}")
		}
		onB.release()
		onC.release()
		onB.ExpectNothing()
		onC.ExpectNothing()
	}
}

func TestErasureReachesANodeThatWasDown(t *testing.T) {
	s := prepare(t).start(longLease...)
	away := mqtttest.Options{ID: "away", Persistent: true}
	c := s.c.join(t, away)
	c.Subscribe("people/#", 1)
	c.Disconnect()
	s.c.client(t).Retain("people/ann/home", "on its disk")
	s.c.Stop()
	equal(t, "a node that has stopped", s.a.states(t)["c"], "stopped")
	car := s.b.client(t)
	car.Publish("people/ann/car", "in its inbox", 1)
	car.Publish("people/bob/car", "stays", 1)

	var result erasureResult
	s.a.Must(http.MethodPost, "/v1/erasures", harness.Object{"filter": "people/ann/#"}).Decode(&result)
	contains(t, fmt.Sprint(result.Warnings), "The node c did not confirm")
	var later struct{ Unreached, Warnings []string }
	s.b.Must(http.MethodGet, "/v1/erasures/1", nil).Decode(&later)
	contains(t, fmt.Sprint(later), "[c] [The node c did not confirm")
	s.c.up(t)
	c = s.c.join(t, away)
	c.Subscribe("people/#", 1)
	c.ExpectOnly("stays")
}

func TestErasureCatchesWhatANodeHadYetToSend(t *testing.T) {
	s := prepare(t).start(longLease...)
	c, car := s.b.client(t), s.c.client(t)
	c.Subscribe("people/#", 1)
	s.nats.Kill()
	car.Publish("people/ann/car", "on the link", 1)
	car.Publish("people/bob/car", "stays", 1)
	s.c.Kill()
	s.nats.Start()
	s.a.awaitReachable(t, 1)
	s.a.Must(http.MethodPost, "/v1/erasures", harness.Object{"filter": "people/ann/#"})
	harness.Eventually(t, "NATS has the order", func() bool { return s.a.Metric("telos_cluster_backlog") == 0 })
	s.c.up(t)
	c.Expect("stays")
}

// consolePage signs in and returns one page.
func consolePage(t *testing.T, n *node, path string) string {
	t.Helper()
	jar, _ := cookiejar.New(nil) // it has no options to fail on
	browser := &http.Client{Jar: jar, Timeout: mqtttest.Patience}
	response, err := browser.PostForm(n.HTTP+"/console/login", url.Values{"token": {adminToken}, "next": {path}})
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	page, err := io.ReadAll(response.Body)
	equal(t, "reading the page", err, nil)
	return string(page)
}
