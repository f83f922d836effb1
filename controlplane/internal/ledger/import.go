package ledger

import (
	"context"
	"crypto/rand"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/precedence"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// These limit what an import does under the write lock to a few milliseconds.
const (
	mostRowsInline = 256    // a larger import is staged
	mostCaughtUp   = 2048   // changed filters that the commit itself merges into the batch
	mostOvertaken  = 10_000 // rows that the commit leaves out
)

// Import asks for many reservations, each on a filter of its own, as one revision.
type Import struct {
	Origin store.Origin
	Rows   []*policies.Reservation
	// Since is the state in force when the import was asked for. A reservation that is made, replaced or removed after
	// it has overtaken the import, and stays as it is. It is as if the import had come first.
	Since *State
	// Vet checks the rows under a state's policy and settings. It may take its time, and runs again if those change.
	Vet func(*State) error
	// Admit checks the request against the state that it would follow. It must be as quick as a Request's Plan.
	Admit  func(*State) error
	DryRun bool
}

// Imported is what came of an Import.
type Imported struct {
	Outcome
	Overtaken []policies.Filter // whose rows were left out, in order
	// HeldUpOthers says that it was not staged although it is large, because a node of the cluster could not read that.
	HeldUpOthers bool
}

var (
	errOutdated = errors.New("too much has changed since the import was checked")
	errOldNode  = errors.New("a node cannot read a staged import")
)

// importer is an Import under way.
type importer struct {
	*Ledger
	Import
	vetted *State
	result Imported
}

// Import is Commit for reservations in bulk. It makes all of them or none, and other changes go on meanwhile.
func (l *Ledger) Import(ctx context.Context, request Import) (Imported, error) {
	im := &importer{Ledger: l, Import: request}
	if len(im.Rows) > mostRowsInline {
		err := im.commitStaged(ctx)
		if !errors.Is(err, errOldNode) {
			return im.result, err
		}
		im.result.HeldUpOthers = true
	}
	for {
		err := im.vet(l.State())
		if err == nil {
			err = im.commit(ctx, im.planInline)
		}
		if !errors.Is(err, errOutdated) {
			return im.result, err
		}
	}
}

func (im *importer) isVettedFor(s *State) bool {
	return im.vetted != nil && im.vetted.Rules.Revision == s.Rules.Revision &&
		im.vetted.SettingsRevision == s.SettingsRevision
}

func (im *importer) vet(s *State) error {
	if im.isVettedFor(s) {
		return nil
	}
	im.vetted = s
	return im.Vet(s)
}

func (im *importer) commit(ctx context.Context, plan func(*State) ([]store.Record, error)) (err error) {
	request := Request{Origin: im.Origin, Plan: func(s *State) ([]store.Record, error) {
		if !im.isVettedFor(s) {
			return nil, errOutdated
		}
		if err := im.Admit(s); err != nil {
			return nil, err
		}
		return plan(s)
	}}
	if im.DryRun {
		im.result.Outcome, err = im.Preview(request)
	} else {
		im.result.Outcome, err = im.Commit(ctx, request)
	}
	return err
}

// planInline makes each row an entry of the log.
func (im *importer) planInline(s *State) ([]store.Record, error) {
	records := make([]store.Record, 0, len(im.Rows))
	im.result.Overtaken = nil
	for _, r := range im.Rows {
		was, _ := im.Since.Reservation(r.Filter)
		is, _ := s.Reservation(r.Filter)
		if was.Revision == is.Revision {
			records = append(records, store.Record{Change: r.Change()})
		} else {
			im.result.Overtaken = append(im.result.Overtaken, r.Filter)
		}
	}
	slices.Sort(im.result.Overtaken)
	return records, nil
}

// commitStaged stores the rows and merges them into the index first, so that the commit is one short entry.
func (im *importer) commitStaged(ctx context.Context) (err error) {
	if err := im.vet(im.State()); err != nil {
		return err
	}
	staged := store.Import{ID: rand.Text()}
	if !im.DryRun {
		defer im.imports.begin(staged.ID)()
		staged, err = im.stage(ctx, staged.ID)
		if err != nil {
			return err
		}
	}
	batch, err := im.Since.NewBatch(func(add func(*policies.Change)) error {
		var c policies.Change
		for _, r := range im.Rows {
			precedence.GiveWay()
			c = r.Change()
			add(&c)
		}
		return nil
	})
	for again := err == nil; again; again = errors.Is(err, errOutdated) {
		seen := im.State()
		batch, _ = batch.Onto(seen.Snapshot, math.MaxInt)
		batch = batch.Except(batch.Overtaken())
		err = im.tryStaged(ctx, staged, batch, seen)
	}
	return err
}

func (im *importer) stage(ctx context.Context, id string) (store.Import, error) {
	if err := im.Admit(im.State()); err != nil {
		return store.Import{}, err
	}
	if _, err := im.otherNodes(ctx); err != nil {
		return store.Import{}, err
	}
	staged, err := im.store.Stage(ctx, id, im.imports.run, im.Rows)
	if err != nil {
		im.log.Warn("an import could not be stored", "error", err)
		return staged, writeRefusal(err)
	}
	return staged, nil
}

// tryStaged commits a batch that is on top of seen.
func (im *importer) tryStaged(ctx context.Context, staged store.Import, batch *policies.Batch, seen *State) error {
	if err := im.vet(seen); err != nil {
		return err
	}
	if !im.DryRun {
		if err := im.awaitPrepared(ctx, staged.ID, seen.Revision()); err != nil {
			return err
		}
	}
	return im.commit(ctx, func(s *State) ([]store.Record, error) {
		final, near := batch.Onto(s.Snapshot, mostCaughtUp)
		if !near {
			return nil, errOutdated
		}
		im.result.Overtaken = final.Overtaken()
		switch overtaken := len(im.result.Overtaken); {
		case overtaken > mostOvertaken:
			return nil, policies.Refuse(policies.Conflict, "nothing was imported: other requests changed %d of these "+
				"reservations during the import, and the limit is %d; send it again", overtaken, mostOvertaken)
		case overtaken == len(im.Rows):
			return nil, nil
		}
		staged.Except = im.result.Overtaken
		change := policies.Change{Kind: policies.Import, Batch: final.Except(staged.Except)}
		return []store.Record{{Change: change, Import: &staged}}, nil
	})
}

// awaitPrepared returns once the other nodes can put an import in force as quickly as this one. Every change after the
// import would otherwise wait for them to read it.
func (l *Ledger) awaitPrepared(ctx context.Context, id string, revision uint64) error {
	const poll = 25 * time.Millisecond
	ctx, cancel := context.WithTimeout(ctx, bulkTimeout)
	defer cancel()
	for {
		nodes, err := l.otherNodes(ctx)
		late := slices.IndexFunc(nodes, func(n store.Node) bool {
			return n.PreparedAt < revision || !slices.Contains(n.Prepared, id)
		})
		if err != nil || late < 0 {
			return err
		}
		if !sleep(ctx, poll) || l.Stopped() {
			return policies.Refuse(policies.Unavailable,
				"nothing was imported, because the node %q did not get ready for it", nodes[late].Name)
		}
	}
}

// otherNodes returns the other nodes that may hold a lease, or errOldNode.
func (l *Ledger) otherNodes(ctx context.Context) ([]store.Node, error) {
	nodes, err := l.Nodes(ctx)
	nodes = slices.DeleteFunc(nodes, func(n store.Node) bool {
		return n.Standing != store.Up || n.Run == l.imports.run
	})
	if slices.ContainsFunc(nodes, func(n store.Node) bool { return !n.ReadsImports }) {
		return nil, errOldNode
	}
	return nodes, err
}
