package e2e

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
)

const (
	proofPath    = "/v1/reports/withdrawal?topic=cars/7/HASH&purpose=marketing"
	proofCommand = "audit report withdrawal --topic cars/7/# --purpose marketing"
)

// proofOf returns the outcome, the last delivery before, what was denied and allowed again, and what was stopped.
func proofOf(s *harness.Server) string {
	var r struct {
		Outcome string
		Last    struct{ Topic, Purpose string } `json:"last_delivery_before"`
		Since   struct {
			Denied int
			Again  int `json:"allowed_again"`
		}
		Stopped []struct{ Client, State string } `json:"stopped_subscriptions"`
	}
	s.Must(http.MethodGet, proofPath, nil).Decode(&r)
	return fmt.Sprint(r)
}

func TestAWithdrawalReportFollowsAWithdrawalToItsEnd(t *testing.T) {
	t.Parallel()
	harness.OnEachDatabase(t, func(t *testing.T, flags ...string) {
		s := harness.Start(t, flags...)
		s.Reserve("cars/#", "marketing", "")
		ads := joinFor(s, "ads", "cars/HASH", "marketing/mail")
		ads.Publish("cars/7/location", "before", 1)
		ads.ExpectOnly("before")
		expectAuditCommand(t, s, 1, proofCommand, "NO WITHDRAWAL")

		s.Withdraw("cars/7/#", "marketing")
		ads.Publish("cars/7/location", "withdrawn", 1)
		ads.Publish("cars/8/location", "another car", 1)
		ads.ExpectOnly("another car")
		awaitLogged(t, s, "allowed=false", 1)
		equal(t, "the proof", proofOf(s), "{held {cars/7/location marketing/mail} {1 0} []}")
		expectAuditCommand(t, s, 0, proofCommand+" --format csv", ",held\n", "denied,marketing/mail,,,ads,,1,")
		expectAuditCommand(t, s, 0, proofCommand+" --format html", "The withdrawal held", "</footer>")
		expectAuditCommand(t, s, 1, "audit report withdrawal --topic cars/7 --purpose marketing",
			`did you mean "cars/7/#"?`)
		expectAuditCommand(t, s, 1, "audit report withdrawal --topic cars/7/#", "name the purpose")
		expectAuditCommand(t, s, 1, "audit report access --purpose marketing", "takes no --purpose")

		s.Lift("cars/7/#")
		ads.Publish("cars/7/speed", "again", 1)
		ads.ExpectOnly("again")
		equal(t, "the proof after the end", proofOf(s), "{lifted {cars/7/location marketing/mail} {1 1} []}")
		expectAuditCommand(t, s, 0, proofCommand, "warning: ", "Delivered since then: 1 message")
	})
}

func TestAWithdrawalReportNamesPausesAndTimeWithoutAudit(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, "--mode", "subscribe")
	s.Reserve("cars/#", "marketing", "")
	ads := joinFor(s, "ads", "cars/HASH", "marketing")
	ads.Publish("cars/7/location", "before", 1)
	ads.ExpectOnly("before")
	s.Withdraw("cars/7/#", "marketing")
	awaitLogged(t, s, "kind=pause", 1)
	equal(t, "the proof", proofOf(s), "{held {cars/7/location marketing} {0 0} [{ads paused}]}")

	usual := s.Flags
	s.Flags = append(usual[:len(usual):len(usual)], "--audit=false")
	s.Restart()
	expectAuditCommand(t, s, 1, proofCommand, "NOT PROVEN", "The decision log is off")
	s.Flags = usual
	s.Restart()
	expectAuditCommand(t, s, 1, proofCommand, "NOT PROVEN", "Telos ran with --audit=false")
}
