package evidence

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
)

func TestAStagedImportIsRestoredExportedAndReplayed(t *testing.T) {
	t.Parallel()
	harness.OnEachDatabase(t, func(t *testing.T, flags ...string) {
		s, dir := harness.Start(t, flags...), t.TempDir()
		file, backup, evidence := filepath.Join(dir, "cars.csv"), filepath.Join(dir, "backup"), t.TempDir()
		rows := []byte("filter,allow\n")
		for car := range 600 {
			rows = fmt.Appendf(rows, "cars/%d/#,research\n", car)
		}
		must(t, os.WriteFile(file, rows, 0o600))
		telos(t, 0, on(s, "reservations import", file))
		s.Withdraw("cars/7/#", "research")
		telos(t, 0, on(s, "backup", backup))

		restored := harness.New(t)
		telos(t, 0, on(restored, "restore", backup))
		restored.Start()
		researcher := restored.Client()
		researcher.Subscribe("!AP/cars/HASH{research}", 1)
		for _, topic := range []string{"cars/7/x", "cars/599/x"} {
			restored.Client().Publish(topic, topic, 1)
		}
		researcher.ExpectOnly("cars/599/x")
		telos(t, 0, on(restored, "audit verify"), "Both chains are intact")
		telos(t, 0, on(restored, "audit replay"), "Decided 2 of", ": 0 disagreements")
		telos(t, 0, on(restored, "audit report access --topic cars/599/# --format csv"), "allowed research")
		key := strings.TrimSpace(telos(t, 0, on(restored, "audit key")))
		telos(t, 0, on(restored, "audit export --evidence", evidence))
		restored.Stop()

		verify := []string{"audit", "verify", evidence, "--key", key}
		telos(t, 0, verify, "Both chains are intact")
		telos(t, 0, []string{"audit", "replay", evidence}, "Decided 2 of", ": 0 disagreements")
		changes := filepath.Join(evidence, "changes", "000001.jsonl")
		lines, err := os.ReadFile(changes)
		must(t, err)
		must(t, os.WriteFile(changes, bytes.Replace(lines, []byte("cars/599/"), []byte("vans/599/"), 1), 0o600))
		telos(t, 1, verify, "its imported rows were edited")
	})
}
