package audit

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/checkpoint"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
)

// export returns a new folder with the evidence of a period.
func (f *fixture) export(p Period) (dir string) {
	f.tb.Helper()
	dir = f.tb.TempDir()
	f.must(f.ExportEvidence(f.tb.Context(), p, func(name string, data []byte) error {
		f.must(os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
		return os.WriteFile(filepath.Join(dir, name), data, 0o600)
	}, func(what string) { f.tb.Errorf("the export says: %s", what) }))
	return dir
}

func verifyFolder(f *fixture, dir string, keys ...string) Verification {
	f.tb.Helper()
	v, err := VerifyEvidence(f.tb.Context(), dir, VerifyRequest{Keys: keys}, func(uint64) {})
	f.must(err)
	return v
}

func (f *fixture) publicKey() string {
	f.tb.Helper()
	key, err := f.Key(f.tb.Context())
	f.must(err)
	return key.Key
}

// during returns the moment of a row as a period.
func (f *fixture) during(seq uint64) Period {
	rows, _ := f.rows()
	at := rows[placeOf(rows, seq)].First.Format(time.RFC3339Nano)
	return Period{Since: at, Until: at}
}

func TestTamperingWithEvidenceIsLocated(t *testing.T) {
	t.Parallel()
	f := signedLog(newFixture(t, ""), t.TempDir())
	whole, key := f.export(Period{}), f.publicKey()
	expectSound(t, "at first", verifyFolder(f, whole, key), 30)

	const changes, notes = "changes/000001.jsonl", "checkpoints/000001.note"
	second, last := f.part(20).File(), f.part(30).File()
	forged := func(after uint64, forge forgery, fresh bool) func([]byte) []byte {
		data := f.forgeSegment(after, after+10, forge, fresh)
		return func([]byte) []byte { return data }
	}
	oneMore := func(rows []*logged.Decision) []*logged.Decision { return append(rows, new(*rows[0])) }
	// reordering keeps some of a file's entries, by their places from 0.
	reordering := func(places ...int) func([]byte) []byte {
		return func(data []byte) (kept []byte) {
			for _, place := range places {
				kept = append(kept, strings.SplitAfter(string(data), "\n")[place]...)
			}
			return kept
		}
	}
	dropNote := func(data []byte) (kept []byte) {
		for _, note := range checkpoint.Split(string(data)) {
			if !strings.Contains(note, "\ndecisions 15 ") {
				kept = append(kept, note...)
			}
		}
		return kept
	}
	for _, c := range []struct {
		file  string
		edit  func([]byte) []byte // nil removes the file
		found string
	}{
		{second, flipBit, `decisions 11: .*-0+20-\w+\.parquet is damaged`},
		{second, nil, "decisions 11: rows 11 to 20 are missing"},
		{last, nil, "decisions 21: rows 21 to 30 are missing"},
		{f.part(10).File(), nil, "decisions 1: rows 1 to 10 are missing"},
		{second, forged(10, editRow(13), false), "decisions 11: one of the rows 11 to 20 does not match"},
		{second, forged(10, swapWithNext(13), false), "decisions 11: one of the rows 11 to 20 does not match"},
		{second, forged(10, editRow(13), true), "decisions 15: .*rewritten in the rows 11 to 15"},
		{last, forged(20, editRow(28), true), "decisions 30: .*rewritten in the rows 26 to 30"},
		{last, forged(20, dropRow(30), true), "decisions 30: row 30 is missing"},
		{last, forged(20, oneMore, true), "decisions 21: .*does not belong to this export"},
		{last, forged(10, editRow(13), true), "decisions 11: .*does not belong to this export"},
		{changes, replacing("homes", "barns"), "changes 3: revision 3 does not match its hash"},
		{changes, reordering(0, 2), "changes 2: revision 2 is missing"},
		{changes, reordering(0, 1), "changes 3: revision 3 is missing"},
		{changes, reordering(0, 2, 1), "changes 2: revision 2 does not match"},
		{changes, replacing(`{"revision":2`, "?"), "changes 2: line 2 of changes/000001.jsonl"},
		{changes, nil, "changes 1: revisions 1 to 3 are missing"},
		{notes, replacing("decisions 15", "decisions 14"), `checkpoints \d+: a signed checkpoint was edited`},
		{notes, dropNote, `checkpoints \d+: the signed checkpoints after number`},
		{notes, nil, `checkpoints \d+: the signed checkpoints before number`},
	} {
		dir := t.TempDir()
		f.must(os.CopyFS(dir, os.DirFS(whole)))
		if c.edit == nil {
			f.must(os.Remove(filepath.Join(dir, c.file)))
		} else {
			f.editFile(filepath.Join(dir, c.file), c.edit)
		}
		expectProblem(t, verifyFolder(f, dir, key), c.found)

		// A replay takes the files as they are, but it does not pass off a part as the whole.
		replay, err := ReplayEvidence(t.Context(), dir, Selection{}, func(uint64) {})
		if err == nil && replay.Rows != 30 && len(replay.Warnings) == 0 {
			t.Errorf("where %q, a replay reads %d rows and gives no warning", c.found, replay.Rows)
		}
	}

	f.editFile(filepath.Join(whole, "evidence.note"), replacing("evidence 0 30", "evidence 0 20"))
	_, err := VerifyEvidence(t.Context(), whole, VerifyRequest{Keys: []string{key}}, func(uint64) {})
	if !strings.Contains(fmt.Sprint(err), "evidence.note: its signature does not match") {
		t.Errorf("an edited manifest gives %v", err)
	}
}

// The server signs the export of a forged log too, so the earlier checkpoints in it must give that away.
func TestEvidenceShowsTamperingWithTheDatabase(t *testing.T) {
	t.Parallel()
	for _, c := range []tampering{
		{"rewritten", byRewriting(editRow(13)), "decisions 15: .*rewritten in the rows 11 to 15"},
		{"cut", cutAfter25, "decisions 26: the tail was cut"},
		{"pruned early", fakePruning, "decisions 10: .*retention would have kept them"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			f := signedLog(newFixture(t, ""), "")
			early := f.during(3)
			c.tamper(f)
			f.drive()
			if c.name == "cut" {
				cutAfter25(f)
			}
			expectProblem(t, verifyFolder(f, f.export(Period{}), f.publicKey()), c.found)
			if c.name == "pruned early" {
				expectProblem(t, verifyFolder(f, f.export(early), f.publicKey()), c.found)
			}
		})
	}
}

func TestEvidenceOfAPeriodIsSignedToItsLastRow(t *testing.T) {
	t.Parallel()
	f := signedLog(newFixture(t, ""), "")
	f.sealNow()
	// The checkpoint that vouches for rows 31 to 35 lies inside the next segment, and none at its end.
	for _, step := range []func(){f.drive, f.sealUnsigned, f.drive, f.signNow, f.drive, f.sealUnsigned, f.drive} {
		step()
	}
	dir := f.export(f.during(33))
	v := verifyFolder(f, dir, f.publicKey())
	expectSound(t, "for a period", v, 40)
	if v.Decisions != 15 || !strings.Contains(fmt.Sprint(v.Notes), "holds the rows 31 to 45") {
		t.Errorf("%d rows, and the notes %q", v.Decisions, v.Notes)
	}
	replay, err := ReplayEvidence(t.Context(), dir, Selection{}, func(uint64) {})
	if err != nil || replay.Checked != 15 || len(replay.Disagreements)+len(replay.Warnings) > 0 {
		t.Errorf("the replay gives %+v and %v", replay, err)
	}
	data := f.forgeSegment(35, 45, editRow(43), true)
	f.must(os.WriteFile(filepath.Join(dir, f.part(45).File()), data, 0o600))
	expectProblem(t, verifyFolder(f, dir, f.publicKey()), "decisions 45: .*rewritten in the rows 41 to 45")

	v = verifyFolder(f, f.export(Period{Until: "2001-01-01"}), f.publicKey())
	if !v.OK || !strings.Contains(fmt.Sprint(v.Notes), "holds no decisions") {
		t.Errorf("a period without rows gives %+v", v)
	}
}

func (f *fixture) sealUnsigned() {
	f.tb.Helper()
	_, err := f.Decisions.Seal(f.tb.Context(), time.Now())
	f.must(err)
}

func TestEvidenceNeedsTheRightKey(t *testing.T) {
	t.Parallel()
	const refused = `checkpoints \d+: the export is signed with \S+, which was not given`
	f := signedLog(newFixture(t, ""), "")
	before := f.export(Period{})
	keys, err := f.RotateKey(t.Context())
	f.must(err)
	after := f.export(Period{})
	stranger, err := checkpoint.NewKey()
	f.must(err)
	expectSound(t, "with the old key", verifyFolder(f, after, keys.Previous), 30)
	expectSound(t, "with the new key", verifyFolder(f, after, keys.Key), 30)
	expectProblem(t, verifyFolder(f, after, stranger.Public), refused)
	expectProblem(t, verifyFolder(f, before, keys.Key), refused)
}

func TestAnExportThatPruningOvertakesFails(t *testing.T) {
	t.Parallel()
	for _, after := range []string{"checkpoints/", "decisions/"} {
		f := signedLog(newFixture(t, ""), t.TempDir())
		last := ""
		err := f.ExportEvidence(t.Context(), Period{}, func(name string, _ []byte) (err error) {
			last = name
			if strings.HasPrefix(name, after) {
				_, err = f.Decisions.Prune(t.Context(), time.Now())
			}
			return err
		}, func(string) {})
		if !strings.Contains(fmt.Sprint(err), "pruned during the export") || last == "evidence.note" {
			t.Errorf("pruning after %s gives %v, and the last file is %s", after, err, last)
		}
	}
}
