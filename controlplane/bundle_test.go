package controlplane_test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/controlplane"
	"github.com/telos-mqtt/telos/internal/testenv"
)

func TestTheBundleIsPolledByItsTag(t *testing.T) {
	s := start(t, controlplane.Config{})
	reader := s.as(s.do("POST /v1/tokens", `{"name":"opa","scope":"bundle"}`).at("token"))
	first := reader.get("/v1/bundle")
	tag := first.header.Get("ETag")
	unchanged := reader.expect(304, "GET /v1/bundle", "", "If-None-Match", tag)
	equal(t, "type of a 304", unchanged.header.Get("Content-Type"), first.header.Get("Content-Type"))

	poll := func(tag string) chan answer {
		done := make(chan answer, 1)
		go func() {
			done <- reader.try("GET /v1/bundle", "", "If-None-Match", tag, "Prefer", "modes=snapshot;wait=600")
		}()
		return done
	}
	waiting := poll(tag)
	reader.expect(304, "GET /v1/bundle", "", "If-None-Match", tag, "Prefer", "wait=1")
	s.submit(anonymous, reserve("a"))
	next := <-waiting
	if next.status != 200 || next.text == first.text {
		t.Fatalf("a long poll ended with %d and no new bundle", next.status)
	}
	waiting = poll(next.header.Get("ETag"))
	s.do("DELETE /v1/tokens/opa", "")
	equal(t, "a poll whose token is revoked", (<-waiting).status, 401)
}

func TestStockOPAGivesTheSameAnswersAndFollowsChanges(t *testing.T) {
	program := testenv.GoProgram(t, "opa", testenv.OPA)
	s := start(t, controlplane.Config{})
	s.do("PUT /v1/reservations",
		`{"filter":"car/#","allow":["operational","marketing"],"prohibit":["marketing/individualized"]}`)
	token := s.do("POST /v1/tokens", `{"name":"opa","scope":"bundle"}`).at("token")
	address := testenv.FreeAddr(t)
	// Plain polls are an hour apart, so only a long poll can bring a change in time.
	opa := exec.Command(program, "run", "--server", "--skip-version-check", "--log-level=error", "--addr="+address,
		"--set=services.telos.url="+s.url, "--set=services.telos.credentials.bearer.token="+token,
		"--set=bundles.telos.service=telos", "--set=bundles.telos.resource=v1/bundle",
		"--set=bundles.telos.polling.long_polling_timeout_seconds=1",
		"--set=bundles.telos.polling.min_delay_seconds=3600", "--set=bundles.telos.polling.max_delay_seconds=3600")
	var log bytes.Buffer
	opa.Stderr = &log
	must(t, opa.Start())
	t.Cleanup(func() {
		must(t, opa.Process.Kill())
		t.Log(opa.Wait(), log.String())
	})
	ask := func(question string) answer {
		response, err := http.Post("http://"+address+"/v1/data/telos/decision", "application/json",
			strings.NewReader(`{"input":`+question+`}`))
		if err != nil {
			return answer{t: t, text: "{}"}
		}
		defer response.Body.Close()
		text, _ := io.ReadAll(response.Body)
		return answer{t: t, text: string(text)}
	}
	agreeOnce := func(reason string) {
		eventually(t, "OPA says "+reason, func() bool {
			return ask(`{"topic":"car/1","purpose":"marketing"}`).at("result.reason") == reason
		})
		for _, topic := range []string{"car", "car/1", "car/2/x", "house"} {
			for _, purpose := range []string{"", "marketing", "marketing/individualized", "operational/billing",
				"research"} {
				question := fmt.Sprintf(`{"topic":%q,"purpose":%q}`, topic, purpose)
				ours := s.do("POST /v1/explain", question)
				ask(question).is("result.allowed", ours.at("allowed"), "result.reason", ours.at("reason"))
			}
		}
	}
	agreeOnce("allowed")
	eventually(t, "a long poll has run out", func() bool {
		return strings.Contains(s.get("/metrics").text, `code="304"`)
	})
	s.do("POST /v1/withdrawals", `{"filter":"car/1","purposes":["marketing"]}`)
	agreeOnce("prohibited")
}
