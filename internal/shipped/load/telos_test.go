package load_test

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

func TestTelosBenchLeavesTheServerAsItFoundIt(t *testing.T) {
	s := harness.Start(t)
	s.Reserve("telos-bench/0/data/#", "research", "")
	reservations := func() int { return len(s.List("/v1/reservations")) }
	args := []string{
		"bench", "--purposes", "--groups", "3", "--reservations", "20", "--qos", "1", "--warmup", "0s",
		"--json", s.MQTT,
	}

	output, err := harness.Command(harness.Binary(t), append(args, "--duration", "200ms")...).Output()
	var result struct {
		Published int
		Load      struct{ Prohibited int }
	}
	if err != nil || json.Unmarshal(output, &result) != nil || result.Published < 48 || result.Load.Prohibited != 3 ||
		reservations() != 1 {
		t.Fatalf("%v, with %d reservations left:\n%s", err, reservations(), output)
	}

	cmd := harness.Command(harness.Binary(t), append(args, "--duration", "1m", "--window", "1")...)
	running := harness.Spawn(t, cmd)
	running.AwaitOutput(t, "in flight")
	if during := reservations(); during != 21 || !strings.Contains(running.Output(), "Reserving telos-bench/") {
		t.Errorf("%d reservations during the run, which said:\n%s", during, running.Output())
	}
	if err := cmd.Process.Signal(os.Interrupt); err != nil {
		t.Fatal(err)
	}
	if status := running.Wait(t); status != 1 || reservations() != 1 {
		t.Errorf("an interrupted run gave status %d and left %d reservations:\n%s", status, reservations(),
			running.Output())
	}
}

func TestTelosBenchFailsWhenMessagesAreLost(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, "--strict", "--mode", "publish") // it delivers nothing to a load without purposes
	running := harness.Spawn(t, harness.Command(harness.Binary(t), "bench", "--groups", "1", "--warmup", "0s",
		"--duration", "10ms", s.MQTT))
	if status := running.Wait(t); status != 3 || !strings.Contains(strings.Join(strings.Fields(running.Output()), " "),
		"Lost 16") {
		t.Errorf("status %d:\n%s", status, running.Output())
	}
}

func TestTelosBenchCountsWhatTheLogRecordsOfAFleet(t *testing.T) {
	t.Parallel()
	s, other := harness.Start(t), harness.Start(t)
	bench := func(api *harness.Server) (stdout []byte, stderr string, err error) {
		cmd := harness.Command(harness.Binary(t), "bench", "--devices", "300", "--rate", "4000", "--purposes", "--json",
			"--warmup", "0s", "--duration", "250ms", "--data", api.Data, s.MQTT)
		var said strings.Builder
		cmd.Stderr = &said
		stdout, err = cmd.Output()
		return stdout, said.String(), err
	}
	for _, imports := range []bool{true, false} {
		output, said, err := bench(s)
		var result struct{ Published, Recorded int }
		if err != nil || json.Unmarshal(output, &result) != nil || result.Published != 1000 ||
			result.Recorded != 1000 ||
			strings.Contains(said, "Imported 300") != imports {
			t.Fatalf("%v:\n%s%s", err, said, output)
		}
	}
	_, said, err := bench(other)
	if err == nil || !strings.Contains(said, "not that of the broker") || len(other.List("/v1/reservations")) > 0 {
		t.Errorf("with another server's API: %v: %s", err, said)
	}
}
