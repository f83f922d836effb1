package audit

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/checkpoint"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/internal/testenv"
)

// tampering is something done to a signedLog, and where a verification must find it.
type tampering struct {
	name   string
	tamper func(*fixture)
	found  string
}

func bySQL(statements ...string) func(*fixture) { return func(f *fixture) { f.exec(statements...) } }

func byRewriting(forge forgery) func(*fixture) { return func(f *fixture) { f.rewrite(forge) } }

func byForgingSegment(forge forgery, fresh bool) func(*fixture) {
	return func(f *fixture) {
		data := f.forgeSegment(10, 20, forge, fresh)
		f.replaceSegment(20, data)
	}
}

func cutAfter25(f *fixture) {
	f.exec("DELETE FROM decision_parts WHERE last_seq > 25",
		"UPDATE decision_head SET seq = 25, hash = (SELECT hash FROM decision_parts WHERE last_seq = 25)")
}

func fakePruning(f *fixture) {
	f.append(logged.NewPrune(f.part(10).End, 10, time.Now()))
	f.exec("DELETE FROM decision_parts WHERE last_seq = 10")
}

// ofSegments holds wherever the segments are.
var ofSegments = []tampering{
	{"a row of a segment is edited", byForgingSegment(editRow(13), false), `decisions 11: .*rows 11 to 20 .*\.parquet`},
	{"a row of a segment is dropped", byForgingSegment(dropRow(13), false), `decisions 11: .*parquet.*has 9 rows`},
	{"rows of a segment change places", byForgingSegment(swapWithNext(13), false), `decisions 11: .*rows 11 to 20`},
	{
		"a segment gets fresh hashes", byForgingSegment(editRow(13), true),
		`decisions 11: .*parquet.*not the file that was`,
	},
}

var ofTheDatabase = []tampering{
	{"a batch is overwritten", bySQL("UPDATE decision_parts SET data = substr(data, 2) WHERE last_seq = 25"),
		"decisions 21: rows 21 to 25 cannot be read"},
	{"a batch is replaced with another",
		bySQL("UPDATE decision_parts SET data = (SELECT data FROM decision_parts WHERE last_seq = 30) WHERE " +
			"last_seq = 25"),
		"decisions 21: one of the rows 21 to 25 does not match"},
	{"a batch is dropped", bySQL("DELETE FROM decision_parts WHERE last_seq = 25"),
		"decisions 21: rows 21 to 25 are missing"},
	{"batches change places", bySQL(
		"UPDATE decision_parts SET first_seq = 147 - first_seq, last_seq = 155 - last_seq WHERE last_seq > 20",
		"UPDATE decision_parts SET first_seq = first_seq - 100, last_seq = last_seq - 100 WHERE last_seq > 20",
	), "decisions 21: the batch of rows 21 to 25 does not follow row 20"},
	{"the first segment is dropped", bySQL("DELETE FROM decision_parts WHERE last_seq = 10"),
		"decisions 1: rows 1 to 10 are missing"},
	{"the files of segments are dropped", bySQL("DELETE FROM decision_chunks"),
		"decisions 11: rows 11 to 20 cannot be read"},
	{"a segment is moved out of its period",
		bySQL("UPDATE decision_parts SET latest = earliest - 1 WHERE last_seq = 20"),
		"decisions 11: .*hidden from searches"},
	{"a segment is hidden from searches for a client", func(f *fixture) {
		rows, _ := f.rows()
		other := logged.FacetsOf(logged.TableOf(editRow(1)(rows)[0]).Shapes)
		_, err := f.raw.Exec("UPDATE decision_parts SET facets = $1 WHERE last_seq = 20", []byte(other))
		f.must(err)
	}, "decisions 11: .*hidden from searches"},
	{"a forged segment covers a true one", func(f *fixture) {
		data := f.forgeSegment(0, 20, editRow(3), false)
		f.replaceSegment(20, data)
		f.exec("UPDATE decision_parts SET first_seq = 1, previous = '', earliest = 0 WHERE last_seq = 20")
	}, "decisions 1: .*has the rows 1 to 10 a second time"},
	{"rows are put beyond the end", func(f *fixture) {
		end := f.part(30).End
		f.append(logged.NewGap(logged.GapCrash, time.Now(), time.Now(), "an excuse"))
		f.exec(fmt.Sprintf("UPDATE decision_head SET seq = 30, hash = '%s'", end.Hash))
	}, "decisions 31: .*beyond the end"},

	{"a row is edited, with fresh hashes", byRewriting(editRow(13)), "decisions 15: .*rewritten in the rows 11 to 15"},
	{"a row is dropped, with fresh hashes", byRewriting(dropRow(23)), "decisions 25: .*rewritten in the rows 21 to 25"},
	{"rows change places, with fresh hashes", byRewriting(swapWithNext(7)),
		"decisions 10: .*rewritten in the rows 6 to 10"},
	{"a rewritten log is sealed and signed after a restart", func(f *fixture) {
		f.rewrite(editRow(13))
		f.restart(unchanged)
		f.drive()
		f.sealNow()
	}, "decisions 15: .*rewritten in the rows 11 to 15"},
	{"rows are rewritten and sealed before their checkpoint", func(f *fixture) {
		f.drive()
		f.rewrite(editRow(33))
		f.drive()
		_, err := f.Decisions.Seal(f.tb.Context(), time.Now())
		f.must(err)
	}, "decisions 35: .*rewritten in the rows 31 to 35"},
	{"rows are cut before their checkpoint", func(f *fixture) {
		f.drive()
		f.rewrite(func(rows []*logged.Decision) []*logged.Decision { return rows[:30] })
	}, "decisions 31: the tail was cut: the rows 31 to 35"},
	{"the tail is cut", cutAfter25, "decisions 26: the tail was cut: the rows 26 to 30"},
	{"the tail is cut with its checkpoint, across a restart", func(f *fixture) {
		cutAfter25(f)
		f.exec("DELETE FROM signed_checkpoints WHERE decision_seq > 25")
		f.restart(unchanged)
	}, "decisions 26: the tail was cut: the rows 26 to 30"},

	{"a removal is passed off as pruning", fakePruning, "decisions 10: .*retention would have kept them"},
	{"a removal is passed off as pruning, checkpoints and all", func(f *fixture) {
		fakePruning(f)
		f.exec("DELETE FROM signed_checkpoints WHERE decision_seq < 10")
	}, `checkpoints \d+: the signed checkpoints before number \d+ are missing`},
	{"the server is led to prune early", func(f *fixture) {
		f.exec("UPDATE decision_parts SET latest = 1, stored = 1 WHERE last_seq = 10")
		f.must(f.prune(f.tb.Context(), time.Now().Add(-f.Retention)))
	}, "decisions 10: .*retention would have kept them"},
	{"a row stays behind to keep pruning from being signed", func(f *fixture) {
		rows, _ := f.rows()
		d := rows[9]
		f.append(logged.NewPrune(logged.Link{Seq: 10, Hash: rows[8].Hash}, 10, time.Now()))
		f.exec("DELETE FROM decision_parts WHERE last_seq = 10",
			"INSERT INTO decision_row_blocks VALUES (0, 0, 9000000000000000)",
			fmt.Sprintf("INSERT INTO decisions VALUES (10, 1, 2, 1, %d, %[1]d, '', 'delivery', 'c', '', '%s', 'a', "+
				"'allowed', '', '', '%s')",
				d.First.UnixMicro(), d.Topic, d.Hash))
	}, "decisions 10: row 10 is there though"},

	{"a change is edited, with fresh hashes", func(f *fixture) { f.rewriteChanges(2) },
		"changes 3: .*rewritten in the revisions [12] to 3"},
	{"a checkpoint is edited",
		bySQL("UPDATE signed_checkpoints SET note = replace(note, 'decisions 15', 'decisions 14')"),
		`checkpoints \d+: a signed checkpoint was edited: its signature does not match`},
	{"a checkpoint is dropped", bySQL("DELETE FROM signed_checkpoints WHERE decision_seq = 15"),
		`checkpoints \d+: the signed checkpoints after number \d+ and before \d+ are missing`},
	{"all checkpoints are dropped", bySQL("DELETE FROM signed_checkpoints"),
		`checkpoints \d+: .*missing from the database`},
	{"checkpoints change places", bySQL("UPDATE signed_checkpoints SET number = 99 WHERE decision_seq = 15"),
		`checkpoints \d+: .*does not follow the one before`},
	{"the checkpoints are signed anew with another key", signAnew, `checkpoints \d+: .*missing from the database`},
}

// signAnew replaces the checkpoints with a sound series that says the same.
func signAnew(f *fixture) {
	key, err := checkpoint.NewKey()
	f.must(err)
	previous := ""
	f.must(f.Store.Notes(f.tb.Context(), false, func(n store.Note) error {
		signed, err := checkpoint.Open(n.Text)
		f.must(err)
		signed.Previous = previous
		signed, err = key.Sign(signed.Statement)
		f.must(err)
		previous = signed.Hash()
		_, err = f.raw.Exec("UPDATE signed_checkpoints SET note = $1 WHERE number = $2", signed.Text, n.Number)
		return err
	}))
}

var ofTheArchive = []tampering{
	{"a bit flips", func(f *fixture) { f.editFile(f.archived(20), flipBit) },
		`decisions 11: .*-0+20-\w+\.parquet is damaged`},
	{"a file is cut short", func(f *fixture) { f.must(os.Truncate(f.archived(20), 100)) },
		`decisions 11: .*-0+20-\w+\.parquet is damaged`},
	{"a file is dropped", func(f *fixture) { f.must(os.Remove(f.archived(20))) },
		"decisions 11: .*missing from the archive"},
	{"a file takes the place of another", func(f *fixture) {
		data, err := os.ReadFile(f.archived(10))
		f.must(err)
		f.replaceSegment(20, data)
	}, "decisions 11: .*not the file that was sealed"},
	{"the log is rewritten and archived again", func(f *fixture) {
		f.rewrite(editRow(13))
		f.sealNow()
	}, "decisions 15: .*rewritten in the rows 11 to 15"},
}

func tryEach(t *testing.T, cases []tampering, open func(*testing.T) *fixture) {
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			f := open(t)
			expectSound(t, "at first", f.verify(nil), 30)
			c.tamper(f)
			expectProblem(t, f.verify(nil), c.found)
		})
	}
}

func TestTamperingWithTheDatabaseIsLocated(t *testing.T) {
	t.Parallel()
	tryEach(t, slices.Concat(ofTheDatabase, ofSegments), func(t *testing.T) *fixture {
		return signedLog(newFixture(t, ""), "")
	})
}

// The checks are the same for both databases, so a case for each table does for Postgres.
func TestTamperingWithPostgresIsLocated(t *testing.T) {
	t.Parallel()
	server := testenv.StartPostgres(t)
	cases := slices.DeleteFunc(slices.Concat(ofTheDatabase, ofSegments), func(c tampering) bool {
		return !strings.Contains(c.name, "edited") && !strings.Contains(c.name, "passed off")
	})
	tryEach(t, cases, func(t *testing.T) *fixture { return signedLog(newFixture(t, server.NewDatabase(t)), "") })
}

func TestTamperingWithTheArchiveIsLocated(t *testing.T) {
	t.Parallel()
	tryEach(t, slices.Concat(ofTheArchive, ofSegments), func(t *testing.T) *fixture {
		return signedLog(newFixture(t, ""), t.TempDir())
	})
}

func TestAnArchivedCheckpointOutlivesTheDataFolder(t *testing.T) {
	t.Parallel()
	f := signedLog(newFixture(t, ""), t.TempDir())
	notes, err := filepath.Glob(filepath.Join(f.Archive, "checkpoints", "*", "*.note"))
	f.must(err)
	note, err := os.ReadFile(notes[len(notes)-1])
	f.must(err)
	f.rewrite(editRow(13))
	f.must(f.Close())
	f.exec("DELETE FROM signed_checkpoints")
	f.Trail = f.node("")
	expectSound(t, "without the checkpoint", f.verify(nil), 30)
	expectProblem(t, f.verify(&Checkpoint{Note: string(note)}), "decisions 20: .*rewritten in the rows 1 to 20")
}

func TestHonestWorkRaisesNoAlarm(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, open func(testing.TB) *fixture) {
		f := signedLog(open(t), t.TempDir())
		_, err := f.RotateKey(t.Context())
		f.must(err)
		f.drive()
		expectSound(t, "after a change of key", f.verify(nil), 35)
		f.restart(unchanged)
		f.sealNow()
		expectSound(t, "after a restart", f.verify(nil), 35)

		// Another node's batches come between this one's, and it seals them all before either has signed.
		other := &fixture{Trail: f.node("b"), tb: t}
		other.restart(unchanged)
		for range 10 {
			f.drive()
			other.drive()
		}
		other.sealNow()
		expectSound(t, "in a cluster", f.verify(nil), 135)
		expectSound(t, "on its other node", other.verify(nil), 135)

		// One node prunes, and the other is given a longer retention before it has seen that.
		for _, node := range []*fixture{f, other} {
			node.notary.Retention = time.Microsecond
			node.drive()
			node.signNow()
		}
		f.drive()
		other.notary.Retention = time.Hour
		f.must(f.prune(t.Context(), time.Now()))
		for _, node := range []*fixture{f, other} {
			node.drive()
			v := node.verify(nil)
			expectSound(t, "after pruning", v, v.Checkpoint.Decisions.Seq)
			if v.Pruned != 150 {
				t.Errorf("%d rows are pruned, want all 150", v.Pruned)
			}
			key, err := node.Key(t.Context())
			f.must(err)
			dir := node.export(Period{})
			expectSound(t, "in evidence after pruning", verifyFolder(node, dir, key.Key), v.Checkpoint.Decisions.Seq)
		}
	})
}

func TestADamagedSegmentCostsOnlyItsOwnRows(t *testing.T) {
	t.Parallel()
	f := signedLog(newFixture(t, ""), t.TempDir())
	path := f.archived(20)
	whole, err := os.ReadFile(path)
	f.must(err)
	f.editFile(path, flipBit)
	for range 2 {
		f.rows()
	}
	rows, skipped := f.rows()
	gap := rows[len(rows)-1]
	if len(rows) != 21 || rows[10].Seq != 21 || len(skipped) != 1 ||
		!strings.Contains(skipped[0], filepath.Base(path)) {
		t.Errorf("%d rows with the warnings %q, want 20 and one gap, and the file's name", len(rows), skipped)
	}
	if gap.Reason != logged.GapDamaged || !strings.Contains(gap.Detail, filepath.Base(path)) {
		t.Errorf("the last row is %+v, want a gap that names the file", gap)
	}

	var lines []*logged.Decision
	f.must(f.Export(t.Context(), Selection{Client: "c"}, func(e Event) bool {
		lines = append(lines, new(*e.Custom))
		return true
	}))
	if len(lines) != 21 || lines[10].Kind != logged.KindGap || lines[10].Detail != skipped[0] {
		t.Errorf("the export has %d lines, want 20 and a gap in the place of the segment", len(lines))
	}

	f.must(os.WriteFile(path, whole, 0o600))
	expectSound(t, "once the file is put back", f.verify(nil), 31)
}

func TestTheDatabaseCannotHaveAYoungFileRemoved(t *testing.T) {
	t.Parallel()
	f := signedLog(newFixture(t, ""), t.TempDir())
	path := f.archived(20)
	f.exec("UPDATE decision_parts SET form = 'pruned', latest = 1, stored = 1 WHERE last_seq = 20")
	f.must(f.prune(t.Context(), time.Now().Add(-f.Retention)))
	_, err := os.Stat(path)
	f.must(err)
	expectProblem(t, f.verify(nil), "decisions 11: rows 11 to 20 are missing")
}
