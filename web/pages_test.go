package web_test

import (
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
)

type object = harness.Object

func newToken(s *harness.Server, name, scope string, filters ...string) string {
	var made struct{ Token string }
	s.Must(http.MethodPost, "/v1/tokens", object{"name": name, "scope": scope, "filters": filters}).Decode(&made)
	return made.Token
}

// fleet starts a server with something to show on every page, where name is a car, its topics and a recipient.
func fleet(t *testing.T, name string) *harness.Server {
	s := harness.Start(t, "--allow-anonymous")
	s.Reserve("cars/#", "operational,marketing", "marketing/individualized")
	s.Must(http.MethodPut, "/v1/reservations", object{
		"filter": "cars/" + name + "/#", "allow": []string{"operational", "reserch"}, "note": "Agreed by " + name,
		"expires_at": "2099-01-31T12:00:00Z",
	})
	s.Must(http.MethodPut, "/v1/presubscriptions", object{
		"client": name, "filter": "cars/#", "purpose": "operational/billing",
	})
	s.PutPrincipal(name+"-account", "", "car")
	newToken(s, "app", "reservations", "cars/"+name+"/#")

	billing, ads := s.Join(mqtttest.Options{ID: name}), s.Join(mqtttest.Options{ID: "ads"})
	billing.Subscribe("cars/#", 1)
	ads.Subscribe("!AP/cars/#{marketing/analytics}", 1)
	s.Withdraw("cars/"+name+"/#", "marketing")
	car := s.Join(mqtttest.Options{ID: "car"})
	car.Publish("weather/"+name, "0", 1)
	car.Publish("cars/"+name+"/location", "1", 1)
	car.Publish("cars/other/location", "2", 1)
	billing.Expect("1", "2")
	ads.Expect("2")
	harness.Eventually(t, "all four decisions are logged", func() bool {
		return len(s.List("/v1/decisions?kind=delivery")) == 4
	})
	s.Must(http.MethodPost, "/v1/erasures", object{"filter": "cars/" + name + "/#", "note": "Asked by " + name})
	return s
}

// sight is a page, with something that it shows of a fleet. NAME stands for the fleet's name.
type sight struct {
	name, page, shows string
	adminOnly         bool
}

func (s sight) visit(b *tab, name string) {
	b.t.Helper()
	b.open(strings.ReplaceAll(s.page, "NAME", url.QueryEscape(name)))
}

var sights = []sight{
	{"overview", "/", "operational/billing 2 0", false},
	{"purposes", "/purposes", "operational/billing Charging for trips contract", false},
	{"policy", "/purposes/policy", `purposes["research"]`, false},
	{"history", "/purposes/history", "In force", false},
	{"past-policy", "/purposes/history/revision?revision=1", "This is the policy in force", false},
	{"reservations", "/reservations", "Agreed by NAME", false},
	{"filter", "/reservations/filter?filter=cars/NAME/%23", "Withdrew consent to marketing on cars/NAME/#", false},
	{"reserve", "/reservations/edit?filter=cars/NAME/%23", "reserch Not declared", true},
	{"withdrawals", "/reservations/withdrawals", "cars/NAME/#", false},
	{"withdraw", "/reservations/withdrawals/new?filter=NAME", "Every purpose", true},
	{"unreserved", "/reservations/unreserved", "weather/NAME", false},
	{"clients", "/clients", "Active cars/# operational/billing", false},
	{"client", "/clients?search=NAME", "NAME anonymous", false},
	{"presubscriptions", "/clients/presubscriptions", "NAME cars/# operational/billing", false},
	{"principals", "/access", "NAME-account car", false},
	{"principal", "/access/principal?name=NAME-account", "Edit the principal", true},
	{"secrets", "/access/secrets", "Generate and download", true},
	{"roles", "/access/roles", "+/+/{username}/#", false},
	{"tokens", "/access/tokens", "app reservations cars/NAME/#", true},
	{"explain", "/explain?client=ads&topic=cars/NAME/location", "Denied ads cars/NAME/location", false},
	{"decisions", "/audit", "Delivered NAME cars/other/location operational/billing", false},
	{"changes", "/audit/changes", "Made the reservations token app", false},
	{"reports", "/audit/reports?topic=NAME", "Right of access", false},
	{"erasures", "/audit/erasures", "Asked by NAME", false},
	{"erasure", "/audit/erasures/one?id=1", "NAME 1 message Not confirmed", false},
	{"integrity", "/audit/integrity", "Recording", false},
}

func TestEveryPageKeepsMarkupAsTextAndFitsAPhone(t *testing.T) {
	const markup = `"'><img id=planted src=x onerror=alert(1)>&amp;`
	s := fleet(t, markup)
	b := signedIn(t, s, s.Token)
	for _, sight := range sights {
		sight.visit(b, markup)
		b.sees(strings.ReplaceAll(sight.shows, "NAME", markup))
		b.is(`document.querySelectorAll("#planted, img, [onerror]").length`, "0")
		b.is(`[...document.querySelectorAll("input:not([type=hidden]), select, textarea")].filter((e) => `+
			`!e.ariaLabel && !e.labels[0]?.textContent.trim()).length`, "0")
		for _, width := range []int64{340, 1024} {
			b.do(chromedp.EmulateViewport(width, 800))
			b.is(`document.documentElement.scrollWidth <= innerWidth`, "true")
		}
	}
	b.open("/")
	if titles := b.eval(`[...document.querySelectorAll(".flow title")].map((e) => e.textContent)`); !strings.Contains(
		titles, markup+": 2 delivered") {
		t.Errorf("the picture of the flow does not name the recipient: %s", titles)
	}
	b.open("/audit/reports")
	b.press("Open a printable page")
	b.sees(markup, "operational/billing")
	b.is(`document.querySelectorAll("#planted").length`, "0")
}

func TestAnAuditorReadsAllAndSeesNoWayToWrite(t *testing.T) {
	s := fleet(t, "car7")
	b := signedIn(t, s, newToken(s, "dpo", "auditor"))
	for _, sight := range sights {
		sight.visit(b, "car7")
		if sight.adminOnly {
			b.sees("A token with the scope auditor may not do this.")
			continue
		}
		b.sees("Read only", strings.ReplaceAll(sight.shows, "NAME", "car7"))
		b.is(`document.querySelectorAll("main form[method=post]:not([action$=integrity])").length`, "0")
		b.is(`[...document.links].filter((a) => /\/(edit|new|principal|tokens)$/.test(a.pathname)).length`, "0")
	}
}

func TestAScopedTokenSeesOnlyItsOwnReservations(t *testing.T) {
	s := harness.Start(t)
	s.Reserve("cars/car7/#", "research", "")
	s.Reserve("cars/car8/#", "research", "")
	b := signedIn(t, s, newToken(s, "app", "reservations", "cars/car7/#"))
	b.lacks("cars/car8", "Audit", "Overview", "Unreserved")
	b.press("cars/car7/#")
	b.sees("Allows research")
	b.open("/reservations/edit")
	b.fill("filter", "cars/#")
	b.press("Save the reservation")
	b.sees(`This token's filters do not cover all of "cars/#".`)
}

func TestEmptyPagesTeach(t *testing.T) {
	s := harness.Start(t)
	b := signedIn(t, s, s.Token)
	for page, lesson := range map[string]string{
		"/": "telos demo", "/reservations": "!RESERVE/", "/reservations/withdrawals": "does not undo it",
		"/reservations/unreserved": "nobody has declared",
		"/clients":                 "!AP/", "/clients/presubscriptions": "works unchanged",
		"/access":        "connect anonymously",
		"/access/tokens": "who did what",
		"/audit":         "never the payload", "/audit/erasures": "erase its copies",
	} {
		b.open(page)
		b.sees(lesson)
		b.photograph("empty" + strings.ReplaceAll(page, "/", "-"))
	}
}

func TestKeyboardAndThemes(t *testing.T) {
	s := harness.Start(t)
	b := newTab(t, s)
	b.open("/explain")
	b.photograph("login")
	b.await(`document.activeElement.name === "token"`)
	b.leave(func() { b.do(chromedp.KeyEvent(s.Token + kb.Enter)) })
	b.do(chromedp.KeyEvent(kb.Tab))
	b.is(`document.activeElement.innerText`, "Skip to the content")
	b.do(chromedp.KeyEvent(kb.Enter))
	b.await(`document.activeElement.id === "main"`)
	b.leave(func() { b.do(chromedp.KeyEvent(kb.Tab + kb.Tab + "a/b" + kb.Enter)) })
	b.sees(`no reservation matches "a/b"`)

	const dark = `parseInt(getComputedStyle(document.body).backgroundColor.slice(4)) < 128`
	b.prefer("dark")
	b.is(dark, "true")
	b.prefer("light")
	b.is(dark, "false")
	b.eval(`document.getElementById("theme").click()`)
	b.open("/")
	b.is(dark, "true")
}

func TestTheBrowserBlocksAndReportsAnInlineScript(t *testing.T) {
	b := newTab(t, harness.Start(t))
	b.open("/login")
	b.eval(`document.body.append(Object.assign(document.createElement("script"), {text: "window.ran = true"}))`)
	b.await(`sessionStorage.faults?.includes("violation of script-src")`)
	b.is(`window.ran`, "undefined")
	b.eval(`sessionStorage.clear()`)
}

// TestPhotographs is for looking at the pages: CONSOLE_SHOTS=folder go test ./web
func TestPhotographs(t *testing.T) {
	if os.Getenv("CONSOLE_SHOTS") == "" {
		t.Skip("set CONSOLE_SHOTS to a folder to get a picture of every page")
	}
	s := fleet(t, "car7")
	b := signedIn(t, s, s.Token)
	for _, sight := range sights {
		sight.visit(b, "car7")
		b.sees(strings.ReplaceAll(sight.shows, "NAME", "car7"))
		b.photograph(sight.name)
	}
}
