package evidence

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/checkpoint"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/proof"
	"github.com/telos-mqtt/telos/controlplane/internal/segment"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

// Verify gives v all of the folder, whose manifest one of keys must vouch for.
func (f *Folder) Verify(ctx context.Context, v *proof.Verifier, keys []string) error {
	m, held := f.Manifest, f.Manifest.Evidence
	v.Pruned = m.Pruned
	if err := f.verifyNotes(v, keys); err != nil {
		return err
	}
	v.Expect(manifestFile, logged.Link{}, held.Through)
	err := f.eachLine(ctx, func(e *store.Entry) bool {
		v.Change(e, true)
		return true
	})
	if errors.Is(err, errUnreadable) {
		v.FailChanges("%v", err)
	} else if err != nil {
		return err
	}
	v.EndChanges(checkpoint.LinkOf(m.Changes), false)

	// The hash before the first row is taken as given: a checkpoint of a later row depends on it.
	v.BeginDecisions(logged.Link{Seq: held.After})
	err = f.eachSegment(func(name string, r *segment.Reader) error {
		if start := r.Marks.Before(); v.Decisions == 0 && start.Seq == held.After {
			v.BeginDecisions(start)
		}
		if r.Marks.Before().Seq < v.At() || r.Marks.End().Seq > held.Through.Seq {
			v.Fail(r.Marks.Before().Seq+1, "%s does not belong to this export", name)
			return nil
		}
		part := proof.Part{Name: name, Marks: r.Marks, Search: r.Search}
		err := v.Part(part, v.At(), r.Marks.End().Seq+1, func() bool { return ctx.Err() == nil })
		return cmp.Or(ctx.Err(), err)
	}, func(name string, cause error) error {
		v.Fail(v.At()+1, "%s is %v", name, cause)
		return nil
	})
	v.EndDecisionsAt(held.Through.Seq)
	switch made := m.Time.Format(time.RFC3339); {
	case held.After == held.Through.Seq:
		v.Note("The export of %s holds no decisions.", made)
	case v.OK:
		earliest, latest := v.Period()
		v.Note("The export of %s holds the rows %d to %d, which were decided from %s to %s.",
			made, held.After+1, held.Through.Seq, earliest.Format(time.RFC3339), latest.Format(time.RFC3339))
	}
	return err
}

func (f *Folder) verifyNotes(v *proof.Verifier, keys []string) error {
	names, err := f.files(checkpointsFolder, ".note")
	if err != nil {
		return err
	}
	m := f.Manifest
	signatures, closed := v.Signatures(keys, notesFrom(m), m.Evidence.Through.Seq), false
	take := func(text string) {
		signatures.Add(text)
		if text != m.Text {
			return
		}
		closed = true
		if !signatures.LastTrusted() {
			v.FailCheckpoint(m.Number, "the export is signed with %s, which was not given with --key, "+
				"and is not the successor of a key that was", m.Key)
		}
	}
	for _, name := range names {
		text, err := f.readText(name)
		if err != nil {
			v.FailCheckpoint(0, "%s cannot be read: %v", name, err)
		}
		for _, note := range checkpoint.Split(text) {
			take(note)
		}
	}
	if !closed {
		take(m.Text)
	}
	signatures.End()
	return nil
}
