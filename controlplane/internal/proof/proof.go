// Package proof checks that both logs are as they were written: each hash, each signed checkpoint, and all that
// searches go by. It is given the rows, so it works alike on a server and on a folder of evidence.
package proof

import (
	"cmp"
	"fmt"
	"slices"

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
}

// New returns a Verifier that has found nothing wrong yet.
func New(progress func(rows uint64)) *Verifier {
	v := &Verifier{Result: Result{OK: true, Problems: []Break{}, Notes: []string{}}, Progress: progress}
	v.changes = walk{result: &v.Result, log: inChanges, unit: "revision"}
	v.decisions = walk{result: &v.Result, log: inDecisions, unit: "row"}
	return v
}

func addBreak(r *Result, log string, seq uint64, format string, args ...any) {
	if r.OK = false; len(r.Problems) < mostBreaks {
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
	v.changes.step(logged.Link{Seq: e.Revision, Hash: e.Hash}, e.Digest(v.changes.at.Hash), findable)
	v.Changes++
	v.Progress(v.Changes)
}

// EndChanges says where the change log claims to end. If that is all of it, no checkpoint may lie beyond.
func (v *Verifier) EndChanges(head logged.Link, all bool) { v.changes.end(head, all) }

// BeginDecisions says which row the first follows.
func (v *Verifier) BeginDecisions(after logged.Link) { v.decisions.skipTo(after) }

// At returns the last row of the decision log that has been taken.
func (v *Verifier) At() uint64 { return v.decisions.at.Seq }

// Row takes the next row of the decision log, of those that carry their own hash.
func (v *Verifier) Row(d *logged.Decision, findable bool) {
	v.decisions.step(logged.Link{Seq: d.Seq, Hash: d.Hash}, logged.Digest(d, v.decisions.at.Hash), findable)
	if v.Decisions++; d.Kind == logged.KindGap {
		v.Gaps++
	}
	v.Progress(v.Changes + v.Decisions)
}

// EndDecisions says where the decision log claims to end.
func (v *Verifier) EndDecisions(head logged.Link) { v.decisions.end(head, true) }

// EndDecisionsAt says up to which row a stretch of the log was to reach.
func (v *Verifier) EndDecisionsAt(seq uint64) {
	v.decisions.end(logged.Link{Seq: seq, Hash: v.decisions.at.Hash}, false)
}

// walk follows one chain. After a break it goes on from the stored hash, so each is reported once.
type walk struct {
	result    *Result
	log, unit string
	at        logged.Link
	expected  []expectation // that the walk has not passed, in order once it has begun
	sorted    bool
	agreed    uint64 // the last place at which a checkpoint was met
	astray    bool   // the last checkpoint was missed, which explains the next
}

type expectation struct {
	logged.Link
	name string
}

func (w *walk) expect(name string, link logged.Link) {
	if link.Seq != 0 {
		w.expected = append(w.expected, expectation{link, name})
	}
}

// next returns the first checkpoint that lies ahead, or nil.
func (w *walk) next() *expectation {
	if !w.sorted {
		w.sorted = true
		slices.SortStableFunc(w.expected, func(a, b expectation) int { return cmp.Compare(a.Seq, b.Seq) })
	}
	if len(w.expected) == 0 {
		return nil
	}
	return &w.expected[0]
}

func (w *walk) fail(seq uint64, format string, args ...any) {
	addBreak(w.result, w.log, seq, format, args...)
}

func (w *walk) missing(from, to uint64) {
	if from == to {
		w.fail(from, "%s %d is missing", w.unit, from)
	} else {
		w.fail(from, "%ss %d to %d are missing", w.unit, from, to)
	}
}

// step moves to a row whose contents, after the row before, give the hash digest.
func (w *walk) step(row logged.Link, digest string, findable bool) {
	// A revision can have many entries, and a checkpoint names its last.
	if row.Seq != w.at.Seq {
		w.compare()
	}
	switch {
	case row.Seq > w.at.Seq+1:
		w.missing(w.at.Seq+1, row.Seq-1)
	case row.Hash != digest:
		w.fail(row.Seq, "%s %d does not match its hash: it, or the one before, was edited, moved or cut", w.unit, row.Seq)
	case !findable:
		w.fail(row.Seq, "%s %d is hidden from searches: what they go by was edited", w.unit, row.Seq)
	}
	w.at = row
}

// skipTo goes on from a link without having seen the rows before it.
func (w *walk) skipTo(link logged.Link) {
	if link.Seq != w.at.Seq || w.at.Hash != "" {
		w.compare()
	}
	if w.at = link; link.Hash != "" {
		w.compare()
	}
}

// compare holds the place that the walk has reached against the checkpoints of it, and passes those before.
func (w *walk) compare() {
	for e := w.next(); e != nil && e.Seq <= w.at.Seq; e = w.next() {
		w.expected = w.expected[1:]
		switch {
		case e.Seq < w.at.Seq || w.at.Hash == "": // its row is pruned, or has been reported
		case e.Hash == w.at.Hash:
			w.agreed, w.astray = e.Seq, false
		case !w.astray || e.name == Given:
			w.astray = true
			w.fail(e.Seq, "%s %d is not %s's: the log was rewritten between %s %d and there, or the checkpoint is of another",
				w.unit, e.Seq, e.name, w.unit, min(w.agreed+1, e.Seq))
		}
	}
}

// Given is the name of the checkpoint that a user has brought.
const Given = "the checkpoint"

func (w *walk) end(head logged.Link, all bool) {
	w.compare()
	if head.Seq > w.at.Seq {
		w.missing(w.at.Seq+1, head.Seq)
	} else if head.Seq == w.at.Seq && head != w.at || head.Seq < w.at.Seq && w.log == inChanges {
		w.fail(head.Seq, "the log does not end where its head says, at %s %d", w.unit, head.Seq)
	}
	if n := len(w.expected); all && n > 0 && w.expected[n-1].Seq > head.Seq {
		last := w.expected[n-1]
		w.fail(last.Seq, "the tail was cut: %s has %s %d, and the log ends at %d", last.name, w.unit, last.Seq, w.at.Seq)
	}
}
