package evidence

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
)

func TestMain(m *testing.M) { harness.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// telos runs the command line. It must exit with status, having printed all of parts.
func telos(t *testing.T, status int, args []string, parts ...string) string {
	t.Helper()
	p := harness.Spawn(t, harness.Command(harness.Binary(t), args...))
	got, output := p.Wait(t), p.Output()
	if got != status {
		t.Fatalf("telos %q exited with %d, want %d:\n%.2000s", args, got, status, output)
	}
	for _, part := range parts {
		if !strings.Contains(output, part) {
			t.Errorf("the output of telos %q lacks %q:\n%.2000s", args, part, output)
		}
	}
	return output
}

// on returns the arguments for a command on a server's data folder.
func on(s *harness.Server, command string, more ...string) []string {
	return append(strings.Fields(command), append(more, "--data", s.Data)...)
}

// archivedFleet returns a server whose archive has two segments. In the first, ads and insurer each get one message
// from each of 200 cars. In the second, car 7 sends two more, after its owner has withdrawn from marketing.
func archivedFleet(t *testing.T) (s *harness.Server, archive string) {
	archive = t.TempDir()
	s = harness.Start(t, "--audit-archive", "file://"+filepath.ToSlash(archive))
	s.Reserve("cars/#", "marketing,billing", "")
	ads, insurer, gateway := s.Join(mqtttest.Options{ID: "ads"}), s.Join(mqtttest.Options{ID: "insurer"}), s.Client()
	ads.Subscribe("!AP/cars/HASH{marketing}", 0)
	insurer.Subscribe("!AP/cars/HASH{billing}", 0)
	for car := range 200 {
		gateway.Publish(fmt.Sprintf("cars/%d/location", car), "x", 1)
	}
	ads.Drain()
	insurer.Drain()
	telos(t, 0, on(s, "audit seal"))
	s.Withdraw("cars/7/#", "marketing")
	gateway.Publish("cars/7/location", "x", 1)
	gateway.Publish("cars/7/battery", "x", 1)
	insurer.ExpectOnly("x", "x")
	ads.ExpectNothing()
	telos(t, 0, on(s, "audit seal"))
	return s, archive
}
