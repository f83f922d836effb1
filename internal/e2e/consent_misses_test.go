package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
)

func TestAChangeThatMissesTopicsWithTrafficSaysSo(t *testing.T) {
	t.Parallel()
	s := harness.Start(t)
	s.Reserve("fleet/#", "marketing", "")
	deliverFor(t, s, "ads", "marketing", "fleet/truck-204/gps")
	for _, command := range []string{
		"withdraw fleet/truck-204 marketing", "withdraw fleet/Truck-204/# marketing",
		"withdraw fleet/truck-240/# marketing",
		"reserve fleet/truck-204 --prohibit marketing", "reserve fleet/TRUCK-204/# --prohibit marketing",
	} {
		expectAuditCommand(t, s, 0, command+" --dry-run", `did you mean "fleet/truck-204/#"?`)
	}
	for _, filter := range []string{"fleet/truck-204/gps", "fleet/truck-204/#", "fleet/bus-9/#"} {
		body := harness.Object{"filter": filter, "purposes": []string{"marketing"}}
		equal(t, "the warnings on "+filter, warningsOf(s, http.MethodPost, "/v1/withdrawals?dry_run", body), "")
	}

	s.Client().Publish("home/wb-17/kwh", "open to all", 1)
	for _, typed := range []string{"home/wb-17", "Home/wb-17/#"} {
		harness.Eventually(t, "a reservation on "+typed+" is warned of", func() bool {
			warnings := warningsOf(s, http.MethodPut, "/v1/reservations?dry_run", harness.Object{"filter": typed})
			return strings.Contains(warnings, `did you mean "home/wb-17/#"?`)
		})
	}
	s.Reserve("home/wb-17/#", "marketing", "")
	expectAuditCommand(t, s, 0, "withdraw home/wb-17 marketing --note letter",
		`warning: "marketing" is still delivered`)
	expectAuditCommand(t, s, 7, "explain home/wb-17 marketing", "warning: this answer is for the one topic")
	expectAuditCommand(t, s, 0, "withdraw --list", "letter")
	expectAuditCommand(t, s, 0, "changes", "note=letter")
	expectAuditCommand(t, s, 0, "audit report access --format csv", "withdrew consent to marketing (letter)")
}

func TestADevicesUsualCommandRevivesNoLapsedConsent(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, "--mode", "publish")
	s.Must(http.MethodPut, "/v1/reservations", harness.Object{
		"filter": "home/7/#", "allow": []string{"marketing"}, "expires_at": "2020-01-01T00:00:00Z",
	})
	s.Crash()
	ads, device := joinFor(s, "ads", "home/HASH", "marketing"), s.Client()
	device.Publish("!RESERVE/home/7/HASH{marketing}", "", 1)
	device.Publish("home/7/kwh", "forbidden", 1)
	device.Publish("home/8/kwh", "marker", 1)
	ads.ExpectOnly("marker")
	s.AwaitLog("this reservation has expired")
}
