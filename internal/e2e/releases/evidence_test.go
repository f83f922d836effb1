package releases

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/testenv"
)

// verification is what "telos audit verify --json" prints. The command fails unless the logs are intact.
type verification struct {
	Decisions, Pruned uint64
	Signed            struct{ Seq uint64 }
}

func (v verification) end() uint64 { return v.Pruned + v.Decisions }

func verify(t *testing.T, args ...string) (v verification) {
	t.Helper()
	must(t, json.Unmarshal([]byte(telos(t, append([]string{"audit", "verify", "--json"}, args...)...)), &v))
	return v
}

func TestAStoredLogBecomesEvidenceAndIsPruned(t *testing.T) {
	t.Parallel()
	forEachRelease(t, func(t *testing.T, r release) {
		for _, folder := range []string{crashedOnSQLite, stoppedOnPostgres} {
			t.Run(folder, func(t *testing.T) {
				t.Parallel()
				data, database := stored(r.path(folder)), ""
				if folder == stoppedOnPostgres {
					database = testenv.PostgresURL(t)
				}
				s := data.unpack(t, database)
				s.Flags = append(s.Flags, "--audit-archive", t.TempDir())
				s.Start()
				report(t, repeatVisits(t, s, readJSON[[]visit](t, data.path("visits.json"))))
				telos(t, "audit", "seal", "--data", s.Data)
				checkEvidence(t, s, data.path("checkpoint.json"))

				before := verify(t, "--data", s.Data)
				s.Flags = append(s.Flags, "--audit-retention", "1s")
				s.Restart()
				harness.Eventually(t, "the rows of both versions are pruned", func() bool {
					return verify(t, "--data", s.Data, "--checkpoint", data.path("checkpoint.json")).Pruned >=
						before.end()
				})
			})
		}
	})
}

// checkEvidence wants an export to hold the whole log, pass through the release's checkpoint, and replay.
func checkEvidence(t *testing.T, s *harness.Server, checkpoint string) {
	t.Helper()
	dir, key := t.TempDir(), strings.TrimSpace(telos(t, "audit", "key", "--data", s.Data))
	online := verify(t, "--data", s.Data)
	telos(t, "audit", "export", "--evidence", dir, "--data", s.Data)
	offline := verify(t, dir, "--key", key, "--checkpoint", checkpoint)
	old := readJSON[struct{ Decisions struct{ Seq uint64 } }](t, checkpoint).Decisions.Seq
	if offline.Decisions < online.Decisions || offline.Signed.Seq != offline.end() || offline.end() <= old {
		t.Errorf("the evidence has %+v, of a log with %+v that had %d rows", offline, online, old)
	}
	var replay struct{ Rows, Checked uint64 }
	must(t, json.Unmarshal([]byte(telos(t, "audit", "replay", dir, "--json")), &replay))
	if replay.Checked == 0 || replay.Rows <= old {
		t.Errorf("the replay of the evidence gives %+v", replay)
	}
}
