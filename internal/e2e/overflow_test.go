package e2e

import (
	"net/http"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

func TestEachDropOfReservedDataIsInTheDecisionLog(t *testing.T) {
	t.Parallel()
	each(t, []string{"", "$share/g/"}, func(t *testing.T, share string) {
		s := ownStage(t, "--max-backlog-bytes", "2MiB")
		s.Reserve("cars/#", "operational", "")
		s.offline("billing", share+"!AP/cars/#{operational}", 1)
		s.offline("other", "weather", 1)
		pub, payloads := s.client(), long("trip")
		pub.PublishAll("cars/7", payloads)
		lost := int(s.Metric(dropped, `cause="queue_full"`))
		if kept := len(payloads) - lost; kept < 900 || kept > 1048 {
			t.Fatalf("%d messages of 2,000 bytes were kept in 2 MiB", kept)
		}
		pub.PublishAll("weather", payloads)
		for _, row := range s.loggedDrops("queue_full", lost) {
			equal(t, "the row", [4]any{row["client"], row["purpose"], row["topic"], row["allowed"]},
				[4]any{"billing", "operational", "cars/7", false})
		}
		s.session("billing").Expect(payloads[:len(payloads)-lost]...)
		output, _ := telosSays(t, "audit", "--kind", "drop", "--data", s.Data)
		contains(t, "the command's output", output, "dropped")
		mustTelos(t, "audit", "verify", "--data", s.Data)
		mustTelos(t, "audit", "replay", "--data", s.Data)

		var summary struct{ Denied int }
		s.Must(http.MethodGet, "/v1/decisions/summary", nil).Decode(&summary)
		equal(t, "the denials in the summary", summary.Denied, 0)
	})
}

// publishUntilRefused publishes on cars/7. It returns the payloads that were acknowledged, and the answer to the next.
func publishUntilRefused(t *testing.T, pub *mq.Client, qos byte) ([]string, mq.Packet) {
	t.Helper()
	payloads := mq.Numbered("trip", 400, 50_000)
	for i, payload := range payloads {
		if ack := pub.TryPublish(mq.Packet{Topic: "cars/7", Payload: payload, QoS: qos}); ack.Failed() {
			return payloads[:i], ack
		}
	}
	t.Fatal("no message was refused")
	return nil, mq.Packet{}
}

func TestFullQueueRefusesThePublisherIfTheOperatorSaysSo(t *testing.T) {
	t.Parallel()
	type choice struct {
		version mq.Version
		qos     byte
		share   string
	}
	each(t, []choice{{mq.V5, 1, ""}, {mq.V5, 2, ""}, {mq.V311, 1, ""}, {mq.V5, 1, "$share/g/"}},
		func(t *testing.T, c choice) {
			s := ownStage(t, "--queue-overflow", "refuse", "--max-backlog-bytes", "2MiB")
			s.offline("billing", c.share+"cars/#", 1)
			s.offline("other", "cars/7", 0)
			live := s.subscriber("cars/8")
			accepted, answer := publishUntilRefused(t, s.join(mq.Options{Version: c.version}), c.qos)
			if c.version == mq.V5 {
				equal(t, "the code", answer.Code, mq.QuotaExceeded)
				contains(t, "the reason", answer.Props.Text(mq.ReasonString), "--queue-overflow")
			}
			equal(t, "the full queues", s.Metric("telos_queues_full"), 1)

			pub, retry := s.client(), mq.Packet{Topic: "cars/8", Payload: "retried", QoS: 1, Retain: true}
			equal(t, "the code for another car", pub.TryPublish(retry).Code, mq.QuotaExceeded)
			live.ExpectNothing()
			s.subscriber("cars/8").ExpectNothing()
			pub.Publish("weather", "has room", 1)

			billing := s.session("billing")
			billing.Expect(accepted...)
			billing.ExpectNothing()
			pub.PublishPacket(retry)
			billing.Expect("retried")
			live.ExpectOnly("retried")
			equal(t, dropped, s.Metric(dropped, `cause="queue_full"`), 0)
		})
}

func TestFullQueueRefusesOnlyWhatItsOwnerIsAllowed(t *testing.T) {
	t.Parallel()
	s := ownStage(t, "--queue-overflow", "refuse", "--max-backlog-bytes", "2MiB")
	s.Reserve("cars/#", "operational,marketing", "")
	s.offline("ads", "!AP/cars/#{marketing}", 1)
	pub := s.client()
	publishUntilRefused(t, pub, 1)
	pub.Command("!PBAC/WITHDRAW/cars/8{marketing}")
	pub.Publish("cars/8", "not for ads", 1)
	next := mq.Packet{Topic: "cars/7", Payload: mq.Numbered("next", 1, 50_000)[0], QoS: 1}
	equal(t, "the code for the car that ads is allowed", pub.TryPublish(next).Code, mq.QuotaExceeded)

	s.Crash() // the queue is found to be full again by the first message that does not fit
	pub = s.client()
	accepted, _ := publishUntilRefused(t, pub, 1)
	equal(t, "the count of messages taken after the restart", len(accepted), 1)
	s.join(mq.Options{ID: "ads"})
	harness.Eventually(t, "the ended session refuses nothing", func() bool { return !pub.TryPublish(next).Failed() })
}

func TestStalledCleanSessionRefusesThePublisherToo(t *testing.T) {
	t.Parallel()
	s := ownStage(t, "--queue-overflow", "refuse", "--max-queue-bytes", "1MiB")
	stalled := s.join(mq.Options{Props: mq.Props{mq.Int(mq.ReceiveMaximum, 1)}})
	stalled.Subscribe("cars/#", 1)
	accepted, _ := publishUntilRefused(t, s.client(), 1)
	stalled.Expect(accepted...)
	stalled.ExpectNothing()
}

func TestUnknownOverflowChoiceIsRefused(t *testing.T) {
	t.Parallel()
	err := harness.New(t, "--queue-overflow", "block").TryStart()
	if err == nil {
		t.Fatal("the server started")
	}
	contains(t, "the error", err.Error(), `--queue-overflow is drop or refuse, not "block"`)
}

func TestSubscriptionsAreLimitedAcrossSessions(t *testing.T) {
	t.Parallel()
	s := ownStage(t, "--max-total-subscriptions", "3")
	s.offline("away", "a", 1)
	first, second := s.subscriber("b", "c", "c"), s.client()
	ack := second.Request(mq.Packet{Type: mq.Subscribe, Filters: []mq.Filter{{Filter: "d"}}})
	contains(t, "the reason", ack.Props.Text(mq.ReasonString), "--max-total-subscriptions")
	equal(t, "the code", second.TrySubscribe(mq.Filter{Filter: "d"}), mq.QuotaExceeded)
	first.Unsubscribe("b")
	second.Subscribe("d", 0)
}
