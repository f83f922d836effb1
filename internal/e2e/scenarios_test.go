package e2e

import (
	"fmt"
	"net/http"
	"net/url"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/internal/scenarios"
	"github.com/telos-mqtt/telos/policies"
)

func TestRESTAndMQTTAgreeOnEveryScenario(t *testing.T) {
	t.Parallel()
	harness.OnEachDatabase(t, func(t *testing.T, flags ...string) {
		server := harness.Start(t, flags...)
		for _, scenario := range scenarios.All() {
			t.Run(scenario.Name, func(t *testing.T) { newStage(t, server, mq.V5).play(scenario) })
		}
	})
}

func TestEveryIndexGivesTheSameDeliveries(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--index", "flat", "--no-cache")
	for _, scenario := range scenarios.All() {
		t.Run(scenario.Name, func(t *testing.T) { newStage(t, server, mq.V311).play(scenario) })
	}
}

// play asks for each decision in three ways: by explain, by a message to an
// earlier subscription, and by a new subscription.
func (s *stage) play(scenario scenarios.Scenario) {
	s.reset()
	filters, earlier := make([]string, len(scenario.Cases)), make([]*mq.Client, len(scenario.Cases))
	for i, c := range scenario.Cases {
		filters[i] = c.Topic
		if c.Purpose != "" {
			filters[i] = fmt.Sprintf("!AP/%s{%s}", c.Topic, c.Purpose)
		}
		earlier[i] = s.subscriber(filters[i])
	}
	for _, change := range scenario.Given {
		s.apply(change)
	}
	pub := s.client()
	for i, c := range scenario.Cases {
		want := harness.Verdict{Allowed: c.Want.Allowed, Reason: string(c.Want.Reason)}
		equal(s.t, "the explanation for "+filters[i], s.Explain(c.Topic, string(c.Purpose)), want)
		earlier[i].Drain()
		pub.Publish(c.Topic, "x", 1)
		equal(s.t, "delivery to "+filters[i], len(earlier[i].Drain()) == 1, want.Allowed)
		equal(s.t, "granting "+filters[i], pub.TrySubscribe(mq.Filter{Filter: filters[i]}) == 0, want.Allowed)
	}
}

// reset undoes the last scenario, and makes room for markers.
func (s *stage) reset() {
	for _, list := range []string{"/v1/reservations", "/v1/withdrawals"} {
		for _, item := range s.List(list) {
			s.Must(http.MethodDelete, list+"?filter="+url.QueryEscape(fmt.Sprint(item["filter"])), nil)
		}
	}
	s.Must(http.MethodPut, "/v1/settings", harness.Object{"strict": false, "prohibit_ancestors": false})
	s.PutPolicy(`purposes["marker"] := {}`)
	s.marker = "marker"
	s.Reserve(mq.MarkerRoot+"#", s.marker, "")
}

func (s *stage) apply(c policies.Change) {
	s.t.Helper()
	switch c.Kind {
	case policies.Reserve:
		body := harness.Object{"filter": c.Filter, "allow": c.Allow, "prohibit": c.Prohibit}
		if !c.ExpiresAt.IsZero() {
			body["expires_at"] = c.ExpiresAt
		}
		s.Must(http.MethodPut, "/v1/reservations", body)
	case policies.Unreserve:
		s.Unreserve(string(c.Filter))
	case policies.Withdraw:
		s.Must(http.MethodPost, "/v1/withdrawals", harness.Object{"filter": c.Filter, "purposes": c.Purposes})
	case policies.Lift:
		query := url.Values{"filter": {string(c.Filter)}}
		for _, purpose := range c.Purposes {
			query.Add("purposes", string(purpose))
		}
		s.Must(http.MethodDelete, "/v1/withdrawals?"+query.Encode(), nil)
	case policies.SetSetting:
		s.Must(http.MethodPut, "/v1/settings", harness.Object{c.Key: c.Value == "true"})
	case policies.SetPolicy:
		s.Must(http.MethodPut, "/v1/policy", harness.Object{"modules": harness.Object{"policy.rego": c.Value}})
	default:
		s.t.Fatalf("no route is known for %s", c.Kind)
	}
}

func TestNoSpellingOfAPurposeSlipsPastABan(t *testing.T) {
	s := inMQTT5(t, "--mode", "publish")
	s.Reserve(s.root, "*", "Marketing, Caf\u00e9")
	for _, purpose := range []string{"marketing", "MARKETING", " marketing ", "mArketing/Mail", "cafe\u0301",
		"CAF\u00c9"} {
		s.expectReason("~", purpose, "prohibited")
		c := s.subscriber("!AP/~{" + purpose + "}")
		s.publish("~", "x")
		c.ExpectNothing()
	}
	s.expectReason("~", "cafe", "allowed")
}
