package e2e

import (
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/testenv"
)

// tools runs curl and Mosquitto's clients against one server.
type tools struct{ *stage }

func (x tools) spawn(program, debianPackage string, args ...string) *harness.Process {
	x.t.Helper()
	return harness.Spawn(x.t, harness.Command(testenv.Program(x.t, program, debianPackage), args...))
}

func (x tools) mosquitto(program, arguments string) *harness.Process {
	x.t.Helper()
	return x.spawn(program, "mosquitto-clients", strings.Fields("-h 127.0.0.1 -q 1 -p "+portOf(x.t, x.MQTT)[1:]+" "+
		arguments)...)
}

func (x tools) succeed(p *harness.Process) {
	x.t.Helper()
	if status := p.Wait(x.t); status != 0 {
		x.t.Fatalf("exit status %d: %s", status, p.Output())
	}
}

func (x tools) curl(method, path, body string) {
	x.t.Helper()
	x.succeed(x.spawn("curl", "curl", "-sS", "--fail", "--noproxy", "*", "-X", method, "-H",
		"Authorization: Bearer "+x.Token, "-d", body, x.HTTP+path))
}

func (x tools) pub(arguments string) {
	x.t.Helper()
	x.succeed(x.mosquitto("mosquitto_pub", arguments))
}

// sub starts mosquitto_sub, and returns a function that gives what it has
// received once a marker has come in behind that.
func (x tools) sub(id, filter string) (received func() []string) {
	x.t.Helper()
	x.pub("-r -m ready -t marker/" + id)
	p := x.mosquitto("mosquitto_sub", "-i "+id+" -t "+filter+" -t marker/"+id)
	p.AwaitOutput(x.t, "ready\n")
	return func() []string {
		x.t.Helper()
		x.pub("-m end -t marker/" + id)
		p.AwaitOutput(x.t, "end\n")
		p.Kill()
		words := strings.Fields(p.Output())
		return words[1 : len(words)-1]
	}
}

func TestCarSharingStoryWithStockClients(t *testing.T) {
	const location = "country1/area3/vehicle2342/location"
	t.Parallel()
	harness.OnEachDatabase(t, func(t *testing.T, flags ...string) {
		x := tools{ownStage(t, flags...)}
		x.curl("PUT", "/v1/reservations",
			`{"filter": "`+location+
				`/#", "allow": ["operational", "marketing"], "prohibit": ["marketing/individualized"]}`)
		billing := x.sub("billing", "!AP/country1/HASH{operational/billing}")
		advertising := x.sub("advertising", "!AP/country1/HASH{marketing/individualized}")
		plain, legacy := x.sub("plain", "country1/#"), x.sub("legacy", "country1/#")

		x.pub("-m reserved -t " + location)
		x.pub("-n -t !PBAC/PRESUB/legacy/country1/HASH{marketing/analytics}")
		x.pub("-m presubscribed -t " + location)
		x.curl("POST", "/v1/withdrawals", `{"filter": "`+location+`/#", "purposes": ["marketing"]}`)
		x.pub("-m withdrawn -t " + location)
		equalList(t, "billing", billing(), "reserved", "presubscribed", "withdrawn")
		equalList(t, "advertising", advertising())
		equalList(t, "no purpose", plain())
		equalList(t, "presubscribed", legacy(), "presubscribed")

		x.pub("-n -t !RESERVE/country1/area3/vehicle7/HASH{operational}")
		x.Crash()
		billing, legacy = x.sub("billing", "!AP/country1/HASH{operational/billing}"), x.sub("legacy", "country1/#")
		x.pub("-m restarted -t " + location)
		x.pub("-m vehicle7 -t country1/area3/vehicle7/location")
		equalList(t, "billing", billing(), "restarted", "vehicle7")
		equalList(t, "presubscribed", legacy())
	})
}
