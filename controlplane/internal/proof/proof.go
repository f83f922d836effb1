package proof

import (
	"fmt"
	"math"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

const mostBreaks = 100

// The logs that a Break can be in.
const (
	inChanges     = "changes"
	inDecisions   = "decisions"
	inCheckpoints = "checkpoints"
)

// Verifier is first given what the logs must pass through, and then their rows in order.
type Verifier struct {
	Result
	// Progress is told how many rows of both logs have been read.
	Progress           func(rows uint64)
	changes, decisions walk
	earliest, latest   int64 // of the rows in parts, in Unix microseconds

	imported     *store.ImportSum // while the rows of an import are being taken
	importHidden bool
}

// New returns a Verifier that has found nothing wrong yet.
func New(progress func(rows uint64)) *Verifier {
	v := &Verifier{Result: Result{OK: true, Problems: []Break{}, Notes: []string{}}, Progress: progress}
	v.earliest, v.latest = math.MaxInt64, math.MinInt64
	v.changes = walk{result: &v.Result, log: inChanges, unit: "revision"}
	v.decisions = walk{result: &v.Result, log: inDecisions, unit: "row"}
	return v
}

func addBreak(r *Result, log string, seq uint64, format string, args ...any) {
	r.OK = false
	if len(r.Problems) < mostBreaks {
		r.Problems = append(r.Problems, Break{Log: log, Seq: seq, Message: fmt.Sprintf(format, args...)})
	}
}

// Fail adds a problem with the decision log.
func (v *Verifier) Fail(seq uint64, format string, args ...any) {
	addBreak(&v.Result, inDecisions, seq, format, args...)
}

// FailChanges adds a problem with the change log, at the entry after the last that was taken.
func (v *Verifier) FailChanges(format string, args ...any) {
	addBreak(&v.Result, inChanges, v.changes.at.Seq+1, format, args...)
}

// FailCheckpoint adds a problem with a signed checkpoint.
func (v *Verifier) FailCheckpoint(number uint64, format string, args ...any) {
	addBreak(&v.Result, inCheckpoints, number, format, args...)
}

// Note adds a remark.
func (v *Verifier) Note(format string, args ...any) {
	v.Notes = append(v.Notes, fmt.Sprintf(format, args...))
}

// Expect says that both logs must pass through a checkpoint, which messages call by name.
func (v *Verifier) Expect(name string, changes, decisions logged.Link) {
	v.changes.expect(name, changes)
	v.decisions.expect(name, decisions)
}

// Change takes the next entry of the change log.
func (v *Verifier) Change(e *store.Entry, findable bool) {
	if v.imported != nil && e.IsRowOf(v.changes.at.Seq) {
		v.imported.Add(e.Body)
		v.importHidden = v.importHidden || !findable
	} else {
		v.endImport()
		v.changes.step(logged.Link{Seq: e.Revision, Hash: e.Hash}, e.Digest(v.changes.at.Hash), findable)
		if im := store.ImportIn(e.Body); im != nil {
			v.imported = im.NewSum()
			return // its rows are counted in its place
		}
	}
	v.Changes++
	v.Progress(v.Changes)
}

// endImport holds the rows that have followed an import to the hash that it names.
func (v *Verifier) endImport() {
	switch revision := v.changes.at.Seq; {
	case v.imported == nil:
	case !v.imported.Matches():
		v.changes.fail(revision, "revision %d does not match its hash: its imported rows were edited, moved or cut",
			revision)
	case v.importHidden:
		v.changes.fail(revision, "revision %d is hidden from searches: what they go by was edited", revision)
	}
	v.imported, v.importHidden = nil, false
}

// EndChanges says where the change log claims to end. If that is all of it, no checkpoint may lie beyond.
func (v *Verifier) EndChanges(head logged.Link, all bool) {
	v.endImport()
	v.changes.end(head, all)
}

// BeginDecisions says which row the first follows.
func (v *Verifier) BeginDecisions(after logged.Link) { v.decisions.skipTo(after) }

// At returns the last row of the decision log that has been taken.
func (v *Verifier) At() uint64 { return v.decisions.at.Seq }

// Row takes the next row of the decision log, of those that carry their own hash.
func (v *Verifier) Row(d *logged.Decision, findable bool) {
	v.decisions.step(logged.Link{Seq: d.Seq, Hash: d.Hash}, logged.Digest(d, v.decisions.at.Hash), findable)
	v.Decisions++
	if d.Kind == logged.KindGap {
		v.Gaps++
	}
	v.Progress(v.Changes + v.Decisions)
}

// Period returns when the rows of the parts that have been taken were decided.
func (v *Verifier) Period() (earliest, latest time.Time) {
	return time.UnixMicro(v.earliest).UTC(), time.UnixMicro(v.latest).UTC()
}

// EndDecisions says where the decision log claims to end.
func (v *Verifier) EndDecisions(head logged.Link) { v.decisions.end(head, true) }

// EndDecisionsAt says up to which row a stretch of the log was to reach.
func (v *Verifier) EndDecisionsAt(seq uint64) {
	v.decisions.end(logged.Link{Seq: seq, Hash: v.decisions.at.Hash}, false)
}
