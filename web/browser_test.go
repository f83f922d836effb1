package web_test

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/chromedp"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/testenv"
)

// browser is the one Chromium of the suite. The first test that needs it starts it.
var browser context.Context

func TestMain(m *testing.M) {
	harness.Main(m)
	if browser != nil {
		_ = chromedp.Cancel(browser)
	}
}

func startBrowser(t *testing.T) {
	options := []chromedp.ExecAllocatorOption{chromedp.ExecPath(testenv.Program(t, "chromium", "chromium"))}
	for _, flag := range strings.Fields(`headless disable-gpu disable-quic no-first-run disable-background-networking
		disable-component-update disable-sync disable-dev-shm-usage hide-scrollbars`) {
		options = append(options, chromedp.Flag(flag, true))
	}
	// Without these, each page gets a new frame and a place in a cache, which slows the suite.
	options = append(options, chromedp.Flag("disable-features", "RenderDocument,BackForwardCache"))
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox)
	}
	allocator, _ := chromedp.NewExecAllocator(context.Background(), options...)
	started, _ := chromedp.NewContext(allocator)
	if err := chromedp.Do(started, chromedp.Navigate("about:blank")); err != nil {
		t.Fatal(err)
	}
	browser = started
}

// watchdog runs before each page's own scripts, and keeps what it sees across pages.
const watchdog = `{
	const note = (text) => sessionStorage.faults = (sessionStorage.faults ?? "") + location.pathname + ": " + text + "\n";
	addEventListener("securitypolicyviolation", (e) => note("violation of " + e.violatedDirective));
	addEventListener("error", (e) => note(e.message ?? "cannot load " + (e.target.src ?? e.target.href)), true);
	addEventListener("unhandledrejection", (e) => note(e.reason));
}`

// tab is a browser tab on one server. Its test fails on any script error or breach of the content security policy.
type tab struct {
	t      *testing.T
	ctx    context.Context
	server *harness.Server
}

func newTab(t *testing.T, s *harness.Server) *tab {
	t.Helper()
	if browser == nil {
		startBrowser(t)
	}
	ctx, closeTab := chromedp.NewContext(browser, chromedp.WithNewWindow(false))
	t.Cleanup(closeTab)
	ctx, cancel := context.WithTimeout(ctx, 3*time.Minute)
	t.Cleanup(cancel)
	b := &tab{t, ctx, s}
	b.do(chromedp.EmulateViewport(1280, 800))
	_, err := chromedp.Call(ctx, page.AddScriptToEvaluateOnNewDocument, page.AddScriptToEvaluateOnNewDocumentParams{
		Source: watchdog,
	})
	b.must(err)
	t.Cleanup(func() {
		if faults := b.eval(`sessionStorage.faults ?? ""`); faults != "" {
			t.Errorf("the browser reported:\n%s", faults)
		}
	})
	return b
}

func signedIn(t *testing.T, s *harness.Server, token string) *tab {
	t.Helper()
	b := newTab(t, s)
	b.open("/login")
	b.fill("token", token)
	b.press("Sign in")
	b.sees("Sign out")
	return b
}

func (b *tab) must(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	b.must(chromedp.Do(b.ctx, steps...))
}

// eval returns the value of an expression as text. In it, args holds the arguments.
func (b *tab) eval(expression string, args ...string) string {
	b.t.Helper()
	encoded, err := json.Marshal(args)
	b.must(err)
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](fmt.Sprintf("((args) => String(%s))(%s)",
		expression, encoded)))
	b.must(err)
	return value
}

// await waits until an expression is true, on this page or one that replaces it.
func (b *tab) await(expression string) {
	b.t.Helper()
	harness.Eventually(b.t, expression, func() bool {
		holds, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool]("Boolean("+expression+")"))
		return err == nil && holds
	})
}

func (b *tab) open(page string) {
	b.t.Helper()
	b.do(chromedp.Navigate(b.server.HTTP + "/console" + page))
}

// leave waits for the page that action leads to.
func (b *tab) leave(action func()) {
	b.t.Helper()
	b.eval(`window.left = true`)
	action()
	b.await(`!window.left && document.readyState === "complete"`)
}

// press clicks the first button with a label, or else the first link.
func (b *tab) press(label string) {
	b.t.Helper()
	b.leave(func() {
		b.t.Helper()
		const find = `[...document.querySelectorAll("button"), ...document.querySelectorAll("a")].find((e) => ` +
			`e.innerText.trim() === args[0])`
		if b.eval(find+` === undefined`, label) == "true" {
			b.t.Fatalf("there is nothing to press called %q in:\n%s", label, b.text())
		}
		b.eval(find+`.click()`, label)
	})
}

// fill takes pairs of a field's name and its value.
func (b *tab) fill(pairs ...string) {
	b.t.Helper()
	for i := 0; i < len(pairs); i += 2 {
		b.eval(`Object.assign([...document.getElementsByName(args[0])].find((e) => e.checkVisibility()), {value: `+
			`args[1]}).dispatchEvent(new Event("input"))`, pairs[i], pairs[i+1])
	}
}

// tick clicks the checkbox that a screen reader calls label.
func (b *tab) tick(label string) {
	b.t.Helper()
	b.eval(`[...document.querySelectorAll("input")].find((e) => (e.ariaLabel ?? e.value) === args[0]).click()`, label)
}

func (b *tab) text() string {
	b.t.Helper()
	return strings.Join(strings.Fields(b.eval(`document.body.innerText`)), " ")
}

func (b *tab) sees(parts ...string) {
	b.t.Helper()
	text := b.text()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			b.t.Fatalf("%s does not show %q:\n%s", b.eval(`location.href`), part, text)
		}
	}
}

func (b *tab) lacks(parts ...string) {
	b.t.Helper()
	text := b.text()
	for _, part := range parts {
		if strings.Contains(text, part) {
			b.t.Fatalf("%s shows %q:\n%s", b.eval(`location.href`), part, text)
		}
	}
}

func (b *tab) is(expression, want string) {
	b.t.Helper()
	if got := b.eval(expression); got != want {
		b.t.Errorf("on %s, %s is %q, want %q", b.eval(`location.href`), expression, got, want)
	}
}

func (b *tab) prefer(scheme string) {
	b.t.Helper()
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia,
		emulation.SetEmulatedMediaParams{
			Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
		})
	b.must(err)
}

// photograph saves the page in light, dark and narrow, if CONSOLE_SHOTS names a folder.
func (b *tab) photograph(name string) {
	b.t.Helper()
	folder := os.Getenv("CONSOLE_SHOTS")
	if folder == "" {
		return
	}
	for _, look := range []struct {
		name, scheme string
		width        int64
	}{{"narrow", "light", 380}, {"dark", "dark", 1280}, {"light", "light", 1280}} {
		b.prefer(look.scheme)
		b.do(chromedp.EmulateViewport(look.width, 600))
		picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
		b.must(err)
		b.must(os.WriteFile(filepath.Join(folder, look.name+"-"+name+".png"), picture, 0o600))
	}
}
