package e2e

import (
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

func TestMetricsCountWhatClientsSaw(t *testing.T) {
	t.Parallel()
	s := ownStage(t, "--mode", "publish")
	s.Reserve(s.root, "a", "")
	allowed, pub := s.subscriber("!AP/~{a}"), s.client()
	s.subscriber("!AP/~{b}")
	for _, payload := range numbered(5) {
		pub.Retain(s.root, payload)
	}
	allowed.Expect(numbered(5)...)
	for name, want := range map[string]float64{
		"telos_connections": 3, "telos_subscriptions": 2, "telos_reservations": 1, "telos_retained_messages": 1,
		"telos_messages_received_total": 5, "telos_messages_delivered_total": 5, "telos_messages_denied_total": 5,
	} {
		harness.Eventually(t, fmt.Sprint(name, " is ", want), func() bool { return s.Metric(name) == want })
	}
	pub.Drop()
	harness.Eventually(t, "the connection is no longer counted", func() bool {
		return s.Metric("telos_connections") == 2
	})
}

func TestLogIsStructuredAndHoldsNoPayloadOrSecret(t *testing.T) {
	const secret = "s3cr3t-t3xt-"
	t.Parallel()
	s := ownStage(t, "--log-level", "debug", "--log-format", "json", "--allow-anonymous", "--max-queue-bytes", "2000",
		"--max-packet-size", "4000")
	s.PutPrincipal("user", secret)
	s.Call(http.MethodPut, "/v1/principals/user", `{"password": "`+secret+`", "unknown": 1}`)
	s.Call(http.MethodGet, "/v1/changes", nil, "Authorization", "Bearer "+secret)
	var made struct{ Secrets []struct{ Secret string } }
	s.Must(http.MethodPost, "/v1/principals/generate", "car1").Decode(&made)
	generated := made.Secrets[0].Secret
	s.join(mq.Options{Username: "car1", Password: generated})
	s.offline("line\nbreak", "~", 1)
	for _, v := range versions {
		s.try(mq.Options{Version: v, Username: "user", Password: secret + "wrong"})
		s.try(mq.Options{Version: v, Password: secret, Username: "user", Will: s.will("~", secret)})
		s.try(mq.Options{Version: v, Will: s.will("!RESERVE/~{a}", secret)})
		s.join(mq.Options{Version: v, Username: "user", Password: secret}).TryPublish(mq.Packet{
			Topic: s.root, Payload: secret, QoS: 1,
		})
		for _, p := range []mq.Packet{
			{Topic: s.root}, {Topic: "a/#"}, {Topic: "$SYS/x"}, {Topic: "!RESERVE/bad"}, {Topic: "!PBAC/SET/mode"},
			{Topic: "a\x00"},
			{Topic: s.root, Props: mq.Props{mq.Int(mq.TopicAlias, 0)}},
		} {
			for _, repeats := range []int{1, 200, 400} {
				p.Payload, p.QoS = strings.Repeat(secret, repeats), 1
				s.join(mq.Options{Version: v, Will: s.will("~", secret)}).TryPublish(p)
			}
		}
	}
	changes := s.Must(http.MethodGet, "/v1/changes", nil).Body
	s.Stop()

	log := s.Log()
	contains(t, "the log", log, "!RESERVE/bad")
	numbers := strings.Trim(fmt.Sprintf("%d", []byte(secret)), "[]")
	for _, form := range []string{secret, generated, s.Token, base64.StdEncoding.EncodeToString([]byte(secret)),
		hex.EncodeToString([]byte(secret)), numbers} {
		if at := strings.Index(log+changes, form); at >= 0 {
			t.Errorf("a secret is written down: %s", (log + changes)[max(0, at-300):at+len(form)])
		}
	}
	for line := range strings.Lines(log) {
		// What is not JSON is the greeting on standard output.
		if strings.HasPrefix(line, "{") && !json.Valid([]byte(line)) || strings.HasPrefix(line, "break") {
			t.Errorf("a line of the log is broken: %s", line)
		}
	}
}
