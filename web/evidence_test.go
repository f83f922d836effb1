package web_test

import (
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
)

func TestTheConsoleProvesThatAWithdrawalHeld(t *testing.T) {
	s := fleet(t, "car7")
	b := signedIn(t, s, s.Token)
	b.open("/reservations/withdrawals/new?filter=cars/other/%23")
	b.tick("Withdraw marketing")
	b.press("Withdraw consent")
	b.press("Prove that it held for marketing")
	b.sees("The withdrawal held", "cars/other/location to ads (anonymous) for marketing/analytics")
	b.lacks("cut short")
	b.photograph("withdrawal-report")
	b.is(`(document.querySelector("footer").remove(), document.body.innerText.includes("cut short"))`, "true")

	b.open("/audit/reports")
	b.press("Choose a withdrawal")
	b.photograph("withdrawal-form")
	b.fill("topic", "cars/car7/#")
	b.press("Open a printable page")
	b.sees("the purpose that was withdrawn")
	b.fill("purpose", "operational")
	b.press("Open a printable page")
	b.sees("There is no such withdrawal", `did you mean the withdrawal of marketing on "cars/car7/#"`)
}

func TestTheConsoleShowsTheKeyAndAFailingArchive(t *testing.T) {
	archive := filepath.Join(t.TempDir(), "archive")
	s := harness.Start(t, "--allow-anonymous", "--audit-archive", "file://"+filepath.ToSlash(archive))
	s.Reserve("cars/#", "marketing", "")
	b := signedIn(t, s, s.Token)
	logARow := func() { s.Client().Subscribe("!AP/cars/#{marketing}", 1) }
	logARow()
	s.Must(http.MethodPost, "/v1/audit/seal", nil)
	var standing struct{ Key string }
	s.Must(http.MethodGet, "/v1/audit", nil).Decode(&standing)
	b.open("/audit/integrity")
	b.sees("Public key "+standing.Key, "Signed last on", "1 row in 1 segment only in the archive")
	b.lacks("fails")

	b.must(os.RemoveAll(archive))
	b.must(os.WriteFile(archive, nil, 0o600))
	logARow()
	s.Call(http.MethodPost, "/v1/audit/seal", nil)
	for name, page := range map[string]string{"failing-overview": "/", "failing-integrity": "/audit/integrity"} {
		b.open(page)
		b.sees("Archiving fails")
		b.photograph(name)
	}
}
