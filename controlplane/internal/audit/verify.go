package audit

import (
	"context"
	"fmt"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

const mostBreaks = 100

// Progress is told of each row of a long job: how many are done.
type Progress func(rows uint64)

// VerifyRequest asks for both logs to be verified.
type VerifyRequest struct {
	Checkpoint *Checkpoint `json:"checkpoint,omitempty" doc:"One exported earlier, which the logs must still pass through."`
}

// Verification is the result of reading both logs through.
type Verification struct {
	OK         bool       `json:"ok"`
	Changes    uint64     `json:"changes" doc:"Entries read."`
	Decisions  uint64     `json:"decisions" doc:"Rows read."`
	Pruned     uint64     `json:"pruned"`
	Gaps       uint64     `json:"gaps"`
	Problems   []Break    `json:"problems" doc:"The first 100."`
	Notes      []string   `json:"notes"`
	Checkpoint Checkpoint `json:"checkpoint" doc:"The end of what was read."`
}

// Break is a place where a log is not as it was written.
type Break struct {
	Log     string `json:"log" enum:"changes,decisions"`
	Seq     uint64 `json:"seq" doc:"In the change log, the revision."`
	Message string `json:"message"`
}

// walk follows one chain. After a break it goes on from the stored hash, so each is reported once.
type walk struct {
	result    *Verification
	log, unit string
	at        store.Link
	mark      Mark
	marked    bool // the chain has passed through mark
}

func (w *walk) fail(seq uint64, format string, args ...any) {
	if w.result.OK = false; len(w.result.Problems) < mostBreaks {
		w.result.Problems = append(w.result.Problems, Break{w.log, seq, fmt.Sprintf(format, args...)})
	}
}

func (w *walk) missing(from, to uint64) {
	if from == to {
		w.fail(from, "%s %d is missing", w.unit, from)
	} else {
		w.fail(from, "%ss %d to %d are missing", w.unit, from, to)
	}
}

// step moves to a row whose contents, after the row before, give the hash digest.
func (w *walk) step(row store.Link, digest string, findable bool) {
	switch {
	case row.Seq > w.at.Seq+1:
		w.missing(w.at.Seq+1, row.Seq-1)
	case row.Hash != digest:
		w.fail(row.Seq, "%s %d does not match its hash: it, or the one before, was edited, moved or cut", w.unit, row.Seq)
	case !findable:
		w.fail(row.Seq, "%s %d is hidden from searches: what they go by was edited", w.unit, row.Seq)
	}
	w.arrive(row)
}

func (w *walk) arrive(at store.Link) {
	w.at, w.marked = at, w.marked || at == store.Link{Seq: w.mark.Seq, Hash: w.mark.Hash}
}

func (w *walk) end(head store.Link) {
	if head.Seq > w.at.Seq {
		w.missing(w.at.Seq+1, head.Seq)
	} else if head != w.at {
		w.fail(head.Seq, "the log does not end where its head says, at %s %d", w.unit, head.Seq)
	}
	switch {
	case w.marked || w.mark.Seq == 0:
	case w.mark.Seq > w.at.Seq:
		w.fail(w.mark.Seq, "the tail was cut: the checkpoint has %s %d, and the log ends at %d", w.unit, w.mark.Seq, w.at.Seq)
	default:
		w.fail(w.mark.Seq, "%s %d is not the checkpoint's: the log was rewritten, or the checkpoint is of another", w.unit, w.mark.Seq)
	}
}

// Verify works out every hash of both logs again.
func (t *Trail) Verify(ctx context.Context, r VerifyRequest, progress Progress) (Verification, error) {
	v, given := Verification{OK: true, Problems: []Break{}, Notes: []string{}}, Checkpoint{}
	switch c := r.Checkpoint; {
	case c == nil:
		v.Notes = append(v.Notes, "Without a checkpoint, a cut tail or a log that was rewritten with new hashes cannot be seen.")
	case c.Version > checkpointVersion:
		return v, invalid("checkpoint", "the checkpoint has version %d and this Telos knows up to %d", c.Version, checkpointVersion)
	case c.Version < 1 || c.Changes.Seq == 0 || c.Changes.Hash == "" || c.Decisions.Time.IsZero():
		return v, invalid("checkpoint", "this is not a whole checkpoint; give one as it was exported")
	default:
		given = *c
	}
	// A log that cannot be appended to is all the more worth verifying.
	_ = t.flush(ctx)
	err := t.Store.Witness(ctx, func(w *store.Witness) error {
		v.Checkpoint, v.Pruned = newCheckpoint(w.Changes, w.Decisions), w.Pruned.Seq
		if err := v.walkChanges(ctx, w, given.Changes, progress); err != nil {
			return err
		}
		return v.walkDecisions(ctx, w, given.Decisions, t.Retention, progress)
	})
	if err != nil {
		return v, t.unavailable(err)
	}
	if t.verified.Store(&v); !v.OK {
		t.Log.Error("the audit logs fail verification", "log", v.Problems[0].Log, "problem", v.Problems[0].Message)
	}
	return v, nil
}

func (v *Verification) walkChanges(ctx context.Context, source *store.Witness, mark Mark, progress Progress) error {
	w := walk{result: v, log: "changes", unit: "revision", mark: mark}
	err := source.EachChange(ctx, func(e *store.Entry, findable bool) {
		w.step(store.Link{Seq: e.Revision, Hash: e.Hash}, e.Digest(w.at.Hash), findable)
		v.Changes++
		progress(v.Changes)
	})
	w.end(store.Link{Seq: source.Changes.Revision, Hash: source.Changes.Hash})
	return err
}

func (v *Verification) walkDecisions(ctx context.Context, source *store.Witness, mark Mark, retention time.Duration, progress Progress) error {
	w := walk{result: v, log: "decisions", unit: "row", mark: mark}
	w.arrive(source.Pruned)
	if mark.Seq != 0 && mark.Seq < source.Pruned.Seq {
		w.marked = true
		v.Notes = append(v.Notes, fmt.Sprintf("Row %d of the checkpoint has been pruned, so it vouches for the change log only. Use a newer one.", mark.Seq))
	}
	// Whoever can write to the database can pass a removal off as pruning, but cannot make the checkpoint older.
	if mark.Seq != 0 && mark.Seq <= source.Pruned.Seq && (retention == 0 || time.Since(mark.Time) < retention) {
		w.fail(mark.Seq, "row %d of the checkpoint was pruned, though the retention now in force would have kept it", mark.Seq)
	}
	err := source.EachDecision(ctx, func(d *store.Decision, findable bool) {
		w.step(store.Link{Seq: d.Seq, Hash: d.Hash}, d.Digest(w.at.Hash), findable)
		if v.Decisions++; d.Kind == store.KindGap {
			v.Gaps++
		}
		progress(v.Changes + v.Decisions)
	})
	w.end(source.Decisions.Head)
	return err
}
