package evidence

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
)

func TestAnAuditorNeedsNoServer(t *testing.T) {
	t.Parallel()
	s, archive := archivedFleet(t)
	key, evidence := filepath.Join(t.TempDir(), "telos.pub"), t.TempDir()
	must(t, os.WriteFile(key, []byte(telos(t, 0, on(s, "audit key"))), 0o600))
	telos(t, 0, on(s, "audit key rotate"))
	telos(t, 0, on(s, "audit report access --topic cars/7/# --format csv"), "insurer", "ads")
	telos(t, 0, on(s, "audit export --evidence", evidence), "Wrote 2 segments")
	s.Stop()
	must(t, os.RemoveAll(s.Data))
	must(t, os.RemoveAll(archive))

	verify := []string{"audit", "verify", evidence, "--key", key}
	telos(t, 0, verify, "Both chains are intact", "holds the rows 1 to 408")
	telos(t, 0, []string{"audit", "replay", evidence}, "Decided 404 of 408 rows again: 0 disagreements")
	segments, err := filepath.Glob(filepath.Join(evidence, "decisions", "*", "*.parquet"))
	must(t, err)
	must(t, os.Remove(segments[1]))
	telos(t, 1, verify, "rows 405 to 408 are missing")
	telos(t, 0, []string{"audit", "replay", evidence}, "The rows 405 to 408 are not in the folder")
}

// Both exports have begun to send when they come to the damage.
func TestExportsSayWhatTheySkip(t *testing.T) {
	t.Parallel()
	s, archive := archivedFleet(t)
	segments, err := filepath.Glob(filepath.Join(archive, "decisions", "*", "*.parquet"))
	must(t, err)
	must(t, os.Truncate(segments[1], 100))
	name := filepath.Base(segments[1])

	telos(t, 0, on(s, "audit export --topic cars/#"), "warning: Up to 4 rows are left out",
		`"seq":0,"kind":"gap"`, name)
	telos(t, 0, on(s, "audit export --evidence", t.TempDir()), "warning: 4 rows are left out", name)
	telos(t, 0, on(s, "audit status"), "gap", name)
	telos(t, 1, on(s, "audit verify"), "rows 405 to 408 cannot be read", name)
}

func TestARestoredLogReachesItsArchive(t *testing.T) {
	t.Parallel()
	s, _ := archivedFleet(t)
	key, backup := strings.TrimSpace(telos(t, 0, on(s, "audit key"))), filepath.Join(t.TempDir(), "backup")
	// The database gets a segment of its own, and a batch.
	withArchive := s.Flags
	s.Flags = nil
	s.Restart()
	s.Client().Subscribe("!AP/cars/HASH{billing}", 0)
	telos(t, 0, on(s, "audit seal"), "segments stay in the database")
	s.Client().Subscribe("!AP/cars/HASH{marketing}", 0)
	telos(t, 3, on(s, "audit --topic cars/7/#"), "started without --audit-archive")
	s.Stop()

	leftOut := []string{"not in the backup: the key that signs",
		"in the archive only: 408 rows of decisions in 2 segments"}
	telos(t, 0, on(s, "backup", backup), leftOut...)
	restored := harness.New(t, withArchive...)
	telos(t, 0, on(restored, "restore", backup), leftOut...)
	restored.Start()
	if strings.Contains(telos(t, 0, on(restored, "audit key")), key) {
		t.Error("the backup held the key")
	}
	telos(t, 0, on(restored, "audit verify"), "410 rows of decisions, 0 gaps", key+", which was not given")
	if output := telos(t, 0, on(restored, "audit verify --key", key)); strings.Contains(output, key) {
		t.Errorf("the old key vouches for nothing:\n%s", output)
	}
}
