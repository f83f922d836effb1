package evidence

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/checkpoint"
	"github.com/telos-mqtt/telos/controlplane/internal/decisionlog"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/notary"
	"github.com/telos-mqtt/telos/controlplane/internal/segment"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// Export writes the evidence of a period.
type Export struct {
	Log          *decisionlog.Log
	Notary       *notary.Notary
	Since, Until time.Time // each zero if it is open
	// Put takes one file after another. The manifest is the last, so an export that broke off has none.
	Put func(name string, data []byte) error
	// Skipped is told in a sentence of each damaged part that is left out.
	Skipped func(string)

	rows uint64 // that have been written, or named as damaged
}

// Write exports whole segments, from the first with a row of the period to the one in which this node's next
// checkpoint lies, since that is what vouches for them. The change log goes whole, as a replay needs it.
func (e *Export) Write(ctx context.Context) error {
	last, err := e.Notary.Sign(ctx)
	if err != nil {
		return err
	}
	if _, err := e.Log.Seal(ctx, time.Now()); err != nil {
		return err
	}
	held, err := e.extent(ctx, last)
	if err != nil {
		return err
	}
	manifest, err := e.Notary.SignWith(ctx, func(s *checkpoint.Statement) { s.Evidence = &held })
	if err != nil {
		return err
	}
	// What pruning takes first goes first.
	steps := []func(context.Context, *checkpoint.Signed) error{
		e.notes, e.checkNotesStayed, e.oldRows, e.segments, e.checkRowsStayed, e.changes,
	}
	for _, step := range steps {
		err := step(ctx, manifest)
		if err != nil {
			return err
		}
	}
	return e.Put(manifestFile, []byte(manifest.Text))
}

// checkNotesStayed fails if the log has been pruned since the manifest, which may have taken checkpoints with it.
func (e *Export) checkNotesStayed(ctx context.Context, manifest *checkpoint.Signed) error {
	return e.checkNotPrunedBeyond(ctx, manifest.Pruned)
}

// checkRowsStayed fails if rows are lacking that pruning may have taken, since the export would look tampered with.
func (e *Export) checkRowsStayed(ctx context.Context, manifest *checkpoint.Signed) error {
	held := manifest.Evidence
	if e.rows == held.Through.Seq-held.After {
		return nil
	}
	return e.checkNotPrunedBeyond(ctx, held.After)
}

func (e *Export) checkNotPrunedBeyond(ctx context.Context, seq uint64) error {
	now, err := e.Log.Store.Extent(ctx)
	if err == nil && now.Oldest-1 > seq {
		return errPruned
	}
	return err
}

// extent returns the rows that the export is to hold.
func (e *Export) extent(ctx context.Context, last *checkpoint.Signed) (held checkpoint.Evidence, err error) {
	whole, err := e.Log.Store.Extent(ctx)
	if err != nil {
		return held, err
	}
	period := logged.Query{Since: e.Since, Until: e.Until, Before: last.Decisions.Seq + 1}
	first, end, err := e.Log.Bounds(ctx, period)
	held.Groundless = whole.Groundless
	if err != nil || first == 0 {
		held.After, held.Through = last.Decisions.Seq, checkpoint.LinkOf(last.Decisions)
		return held, err
	}
	vouched := checkpoint.LinkOf(last.Decisions)
	err = e.Log.Store.Notes(ctx, false, func(n store.Note) error {
		if n.Series != last.Series || n.DecisionSeq < end || n.DecisionSeq >= vouched.Seq {
			return nil
		}
		signed, unreadable := checkpoint.Open(n.Text)
		if unreadable == nil && signed.Decisions.Seq == n.DecisionSeq {
			vouched = checkpoint.LinkOf(signed.Decisions)
		}
		return nil
	})
	if err != nil {
		return held, err
	}
	held.After, held.Through = first-1, vouched
	atVouched := store.PartQuery{After: vouched.Seq - 1, Before: vouched.Seq + 1, Bare: true, Limit: 1}
	around, err := e.Log.Store.Parts(ctx, atVouched)
	if len(around) > 0 {
		held.Through = around[0].End
	}
	return held, err
}

// series writes numbered files of a bounded size.
type series struct {
	bytes.Buffer
	put   func(string, []byte) error
	name  string // with a verb for the number
	files int
	err   error
}

func (s *series) flush(atLeast int) error {
	if s.Len() >= atLeast && s.err == nil {
		s.files++
		s.err = s.put(fmt.Sprintf(s.name, s.files), s.Bytes())
	}
	if s.Len() >= atLeast {
		s.Reset()
	}
	return s.err
}

const fileBytes = 16 << 20

// notes writes each series from its last checkpoint before the rows, which shows that none is missing.
func (e *Export) notes(ctx context.Context, manifest *checkpoint.Signed) error {
	out := series{put: e.Put, name: checkpointsFolder + "/%06d.note"}
	var early store.Note
	err := e.Log.Store.Notes(ctx, false, func(n store.Note) error {
		if n.Series == manifest.Series && n.Number > manifest.Number {
			return nil
		}
		if n.DecisionSeq < notesFrom(manifest) {
			early = n
			return nil
		}
		if early.Series == n.Series {
			out.WriteString(early.Text)
		}
		early = store.Note{}
		out.WriteString(n.Text)
		return out.flush(fileBytes)
	})
	return cmp.Or(err, out.flush(1))
}

func (e *Export) changes(ctx context.Context, manifest *checkpoint.Signed) error {
	out := series{put: e.Put, name: changesFolder + "/%06d.jsonl"}
	lines := json.NewEncoder(&out)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	err := e.Log.Store.AllChanges(ctx, manifest.Changes.Seq, func(c *store.Entry, _ bool) {
		_ = lines.Encode(change{c.Revision, c.Seq, c.At, c.Author, c.Client, c.Via, c.Body, c.Hash}) // into memory
		if out.flush(fileBytes) != nil {
			cancel()
		}
	})
	return cmp.Or(out.err, err, out.flush(1))
}

// oldRows writes the rows of an earlier release as segments, with the hashes that were stored with them as marks.
func (e *Export) oldRows(ctx context.Context, manifest *checkpoint.Signed) error {
	const segmentRows = 1 << 17
	held := manifest.Evidence
	pruned, err := e.Log.Pruned(ctx)
	if err != nil {
		return err
	}
	var (
		rows   []*logged.Decision
		marks  = segment.Marks{pruned}
		failed error
	)
	flush := func() {
		if len(rows) > 0 && failed == nil {
			var in segment.Input
			in.AddTable(logged.TableOf(rows...))
			failed = e.putSegment(&in, marks)
		}
		rows, marks = rows[:0], segment.Marks{marks.End()}
	}
	err = e.Log.Store.AllRows(ctx, max(held.After, 1)-1, func(d *logged.Decision, _ bool) bool {
		link := logged.Link{Seq: d.Seq, Hash: d.Hash}
		switch {
		case d.Seq > held.Through.Seq:
			return false
		case d.Seq <= held.After:
			marks = segment.Marks{link}
			return true
		case d.Seq != marks.End().Seq+1: // a verification says which rows are missing
			flush()
			marks = segment.Marks{{Seq: d.Seq - 1}}
		case len(rows) == segmentRows:
			flush()
		}
		e.rows++
		rows, marks = append(rows, d), marks.With(link)
		return failed == nil
	})
	flush()
	return cmp.Or(failed, err)
}

func (e *Export) putSegment(in *segment.Input, marks segment.Marks) error {
	file, err := segment.Write(in, marks)
	if err != nil {
		return err
	}
	return e.Put(new(store.Part{Before: marks.Before(), End: marks.End(), Earliest: file.Earliest}).File(), file.Data)
}

// segments leaves out what is damaged, which a verification then finds missing, and a gap in the log explains.
func (e *Export) segments(ctx context.Context, manifest *checkpoint.Signed) error {
	held := manifest.Evidence
	if held.After == held.Through.Seq {
		return nil
	}
	return e.Log.Walk(ctx, held.After, held.Through.Seq+1, func(o *decisionlog.Opened, after uint64) error {
		if o.Before.Seq < after || o.End.Seq > held.Through.Seq {
			return errSealed
		}
		err := e.putPart(ctx, o)
		if err == nil {
			e.rows += o.Rows()
		}
		return err
	}, func(p *store.Part, cause error) {
		e.rows += p.Rows()
		e.Skipped(fmt.Sprintf("%d rows are left out, because %v is %v.", p.Rows(), p, cause))
	})
}

func (e *Export) putPart(ctx context.Context, o *decisionlog.Opened) error {
	if o.Form != store.FormBatch {
		data, err := e.Log.File(ctx, o.Part)
		if err != nil || data == nil {
			return cmp.Or[error](err, errPruned)
		}
		return e.Put(o.File(), data)
	}
	var in segment.Input
	err := o.Search(new(logged.Query).Matcher(), func(t *logged.Table) bool {
		in.AddTable(t)
		return true
	})
	if err != nil {
		return err
	}
	return e.putSegment(&in, o.Marks)
}

var (
	errPruned = policies.Refuse(policies.Unavailable, "the log was pruned during the export; try again")
	errSealed = policies.Refuse(policies.Unavailable, "rows of the period were sealed meanwhile; try again")
)
