package ledger

import (
	"context"
	"slices"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// Concern is the part of the past that a caller asks about.
type Concern struct {
	Topics policies.Filter // a topic, or a filter
	// Rights asks for what Principal could do. Without a name it asks whether there was any principal at all.
	Rights    bool
	Principal string
}

// SnapshotOf returns a snapshot that decides as a revision did, as far as c goes. It reads only the changes that bear
// on c, so other topics and principals, presubscriptions and the counts may be missing from it.
func (l *Ledger) SnapshotOf(ctx context.Context, revision uint64, c Concern) (*policies.Snapshot, error) {
	past := policies.NewSnapshot(policies.Options{NoCache: true, Anonymous: l.options.Anonymous}).Builder()
	switch now := l.State(); {
	case revision == now.Revision():
		return now.Snapshot, nil
	case revision > now.Revision():
		return nil, NoSuchRevision(revision, now)
	case revision == 0:
		return past.Snapshot(0), nil
	}
	ctx, cancel := context.WithTimeout(ctx, bulkTimeout)
	defer cancel()
	add := func(e store.Entry) { past.Add(&e.Record.Change) }
	for _, q := range []store.Query{
		{Kind: policies.SetPolicy, Until: revision, NewestFirst: true, Limit: 1},
		{Kind: policies.SetSetting, Until: revision},
	} {
		err := l.Entries(ctx, q, func(e store.Entry) bool {
			add(e)
			return true
		})
		if err != nil {
			return nil, err
		}
	}
	cleared, _, err := l.First(ctx, store.Query{Kind: policies.Clear, Until: revision, NewestFirst: true})
	if err != nil {
		return nil, err
	}
	reservedAt := map[policies.Filter]uint64{} // an imported reservation may be read after a later one
	err = l.readRefusal(l.store.EntriesOn(ctx, c.Topics, max(cleared.Revision, 1)-1, revision, func(e store.Entry) {
		switch r := &e.Record; {
		case e.Revision <= cleared.Revision && e.Seq <= cleared.Seq:
		case r.Kind != policies.Reserve && r.Kind != policies.Unreserve:
			add(e)
		case e.Revision >= reservedAt[r.Filter]:
			reservedAt[r.Filter] = e.Revision
			add(e)
		}
	}))
	switch {
	case err != nil || !c.Rights:
	case c.Principal != "":
		err = l.readRefusal(l.store.EntriesOfPrincipal(ctx, c.Principal, revision, add))
	default:
		err = l.anyPrincipal(ctx, revision, add)
	}
	return past.Snapshot(revision), err
}

// anyPrincipal visits the last change to one principal that existed at a revision, if any did.
func (l *Ledger) anyPrincipal(ctx context.Context, revision uint64, visit func(store.Entry)) error {
	deleted := map[string]store.Position{}
	err := l.Entries(ctx, store.Query{Kind: policies.DeletePrincipal, Until: revision}, func(e store.Entry) bool {
		deleted[e.Record.Principal] = e.Position
		return true
	})
	if err != nil {
		return err
	}
	return l.Entries(ctx, store.Query{Kind: policies.PutPrincipal, Until: revision, NewestFirst: true},
		func(e store.Entry) bool {
			end := deleted[e.Record.Principal]
			gone := slices.Compare([]uint64{e.Revision, uint64(e.Seq)}, []uint64{end.Revision, uint64(end.Seq)}) < 0
			if !gone {
				visit(e)
			}
			return gone
		})
}
