package audit

import (
	"cmp"
	"context"
	"math"
	"path/filepath"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/checkpoint"
	"github.com/telos-mqtt/telos/controlplane/internal/decisionlog"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/proof"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

// Progress is told of the rows of a long job: how many are done.
type Progress func(rows uint64)

// VerifyRequest asks for both logs to be verified.
type VerifyRequest struct {
	Checkpoint *Checkpoint `json:"checkpoint,omitempty" doc:"One exported earlier, which the logs must still pass through. Its note alone will do."`
	Keys       []string    `json:"keys,omitempty" doc:"Public keys to trust beside this node's own."`
}

// given returns the checkpoint of r, which is empty if it has none.
func (r VerifyRequest) given() (Checkpoint, error) {
	for _, key := range r.Keys {
		if err := checkpoint.CheckPublic(key); err != nil {
			return Checkpoint{}, invalid("keys", "%v", err)
		}
	}
	c := r.Checkpoint
	if c != nil && c.Note != "" && c.Changes.Seq == 0 {
		signed, err := checkpoint.Open(c.Note)
		if err != nil {
			return Checkpoint{}, invalid("checkpoint", "the checkpoint cannot be used: %v", err)
		}
		return checkpointOf(signed, signed.Time), nil
	}
	switch {
	case c == nil:
		return Checkpoint{}, nil
	case c.Version > checkpointVersion:
		return *c, invalid("checkpoint", "the checkpoint has version %d and this Telos knows up to %d", c.Version,
			checkpointVersion)
	case c.Version < 1 || c.Changes.Seq == 0 || c.Changes.Hash == "" || c.Decisions.Time.IsZero():
		return *c, invalid("checkpoint", "this is not a whole checkpoint; give one as it was exported")
	}
	return *c, nil
}

// Verify works out every hash of both logs again, and holds them to the signed checkpoints.
func (t *Trail) Verify(ctx context.Context, r VerifyRequest, progress Progress) (v Verification, err error) {
	given, err := r.given()
	if err != nil {
		return v, err
	}
	// A log that cannot be appended to is all the more worth verifying.
	_, _ = t.Checkpoint(ctx)
	v, err = t.verify(ctx, given, r.Keys, progress)
	if err != nil {
		return v, t.unavailable(err)
	}
	t.verified.Store(&v)
	if !v.OK {
		t.Log.Error("the audit logs fail verification", "log", v.Problems[0].Log, "problem", v.Problems[0].Message)
	}
	return v, nil
}

func (t *Trail) verify(ctx context.Context, given Checkpoint, keys []string, progress Progress) (Verification, error) {
	// The ends are read after the checkpoints, so none of those lies beyond them unless a log was cut.
	v, pruned, err := t.readCheckpoints(ctx, given, keys, progress)
	if err != nil {
		return Verification{}, err
	}
	changes, err := t.Store.Latest(ctx)
	if err != nil {
		return Verification{}, err
	}
	extent, err := t.Store.Extent(ctx)
	if err == nil {
		err = t.Store.AllChanges(ctx, changes.Revision, v.Change)
	}
	if err == nil {
		v.EndChanges(logged.Link{Seq: changes.Revision, Hash: changes.Hash}, true)
		v.BeginDecisions(pruned)
		err = t.walkDecisions(ctx, v, extent.Head)
	}
	if err == nil {
		err = t.checkNothingBeyond(ctx, v)
	}
	return Verification{Proof: v.Result, Checkpoint: newCheckpoint(changes, extent)}, err
}

// readCheckpoints returns a Verifier that has been given all checkpoints, and the last row that is pruned. Pruning
// takes checkpoints with it, so if that happens meanwhile it begins again.
func (t *Trail) readCheckpoints(ctx context.Context, given Checkpoint, keys []string, progress Progress) (
	v *proof.Verifier, pruned logged.Link, err error,
) {
	const mostTries = 5
	now, err := t.Decisions.Pruned(ctx)
	for try := 0; err == nil && try < mostTries && (v == nil || now != pruned); try++ {
		v, pruned = proof.New(progress), now
		v.Pruned = pruned.Seq
		expectGiven(v, given, t.Retention)
		err = t.expectSigned(ctx, v, keys)
		if err == nil && !v.OK {
			now, err = t.Decisions.Pruned(ctx)
		}
	}
	return v, pruned, err
}

// checkNothingBeyond finds rows that were put past the end of the log, where searches see them and no hash covers them.
func (t *Trail) checkNothingBeyond(ctx context.Context, v *proof.Verifier) error {
	last, err := t.Store.Parts(ctx, store.PartQuery{NewestFirst: true, Bare: true, Limit: 1})
	if err != nil || len(last) == 0 {
		return err
	}
	extent, err := t.Store.Extent(ctx)
	if end := extent.Head.Seq; err == nil && last[0].End.Seq > end {
		v.Fail(end+1, "%v lies beyond the end of the log, which is row %d", last[0], end)
	}
	return err
}

func expectGiven(v *proof.Verifier, given Checkpoint, retention time.Duration) {
	mark := given.Decisions
	v.Expect(proof.Given, checkpoint.LinkOf(given.Changes), checkpoint.LinkOf(mark))
	if mark.Seq != 0 && mark.Seq < v.Pruned {
		v.Note("Row %d of the checkpoint has been pruned, so it vouches for the change log only. Use a newer one.",
			mark.Seq)
	}
	// Whoever can write to the database can pass a removal off as pruning, but cannot make the checkpoint older.
	if mark.Seq != 0 && mark.Seq <= v.Pruned && (retention == 0 || time.Since(mark.Time) < retention) {
		v.Fail(mark.Seq, "row %d of the checkpoint was pruned, though the retention now in force would have kept it",
			mark.Seq)
	}
}

// expectSigned reads the signed checkpoints, among which this node's last must be.
func (t *Trail) expectSigned(ctx context.Context, v *proof.Verifier, keys []string) error {
	soundBefore := v.OK
	key, last, err := t.notary.Standing(ctx)
	if err != nil {
		v.Note("This server has no key: %v.", err)
	}
	keys = slices.Clone(keys)
	if last != nil {
		keys = append(keys, key, last.Key)
	}
	signatures, found := v.Signatures(keys, v.Pruned, math.MaxUint64), last == nil
	err = t.Store.Notes(ctx, false, func(n store.Note) error {
		found = found || n.Text == last.Text
		signatures.Add(n.Text)
		return nil
	})
	if !found {
		signatures.Missing(last)
	}
	signatures.End()
	if soundBefore && !v.OK && last != nil {
		v.Note("If the database was replaced or restored on purpose, move %s out of the data folder and restart.",
			filepath.Base(t.notary.LastFile()))
	}
	if v.Signed.Checkpoints == 0 {
		v.Note("Without a checkpoint, a cut tail or a log that was rewritten with new hashes cannot be seen.")
	}
	return err
}

func (t *Trail) walkDecisions(ctx context.Context, v *proof.Verifier, head logged.Link) error {
	// Rows may be pruned while the earlier ones are being read.
	excuse := func(first uint64) {
		if first <= v.At()+1 {
			return
		}
		if pruned, _ := t.Decisions.Pruned(ctx); pruned.Seq > max(v.At(), v.Pruned) { // a failure shows as missing rows
			v.Pruned = pruned.Seq
			v.BeginDecisions(pruned)
		}
	}
	err := t.Store.AllRows(ctx, 0, func(d *logged.Decision, findable bool) bool {
		excuse(d.Seq)
		v.Row(d, findable)
		return true
	})
	if err != nil {
		return err
	}
	read := func(o *decisionlog.Opened, after uint64) error {
		excuse(o.Before.Seq + 1)
		part := proof.Part{Name: o.String(), Marks: o.Marks, Search: o.Search, Listed: o.Part}
		err := v.Part(part, after, head.Seq+1, func() bool { return ctx.Err() == nil })
		if err != nil || o.Form == store.FormBatch {
			return cmp.Or(err, ctx.Err())
		}
		return o.CheckFile()
	}
	err = t.Decisions.Walk(ctx, 0, head.Seq+1, read, func(p *store.Part, cause error) {
		v.Unreadable(p.String(), p.Before.Seq+1, p.End, cause)
	})
	excuse(head.Seq + 1)
	v.EndDecisions(head)
	return err
}
