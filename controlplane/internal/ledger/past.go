package ledger

import (
	"context"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/database"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// past remembers the last snapshot that was replayed, so that a walk forward
// through history reads each entry once.
type past struct {
	replaying chan struct{} // guards last, and lets one replay run at a time
	last      *policies.Snapshot
}

// SnapshotAt returns what was in force at a revision, by replaying the log.
func (l *Ledger) SnapshotAt(ctx context.Context, revision uint64) (*policies.Snapshot, error) {
	switch now := l.State(); {
	case revision == now.Revision():
		return now.Snapshot, nil
	case revision > now.Revision():
		return nil, NoSuchRevision(revision, now)
	}
	select {
	case l.past.replaying <- struct{}{}:
		defer func() { <-l.past.replaying }()
	case <-ctx.Done():
		return nil, l.readRefusal(ctx.Err())
	}
	from := l.past.last
	if from == nil || from.Revision() > revision {
		from = policies.NewSnapshot(policies.Options{NoCache: true, Anonymous: l.options.Anonymous})
	}
	if from.Revision() == revision {
		return from, nil
	}
	replay := from.Builder()
	err := l.Entries(ctx, store.Query{Since: from.Revision(), Until: revision}, func(e store.Entry) bool {
		replay.Add(&e.Record.Change)
		return true
	})
	if err != nil {
		return nil, err
	}
	l.past.last = replay.Snapshot(revision)
	return l.past.last, nil
}

// NoSuchRevision refuses a revision that lies beyond now.
func NoSuchRevision(revision uint64, now *State) error {
	return policies.Refuse(policies.NotFound, "there is no revision %d; the latest is %d", revision, now.Revision()).
		At("revision")
}

// RevisionAt returns the revision that was in force at a time.
func (l *Ledger) RevisionAt(ctx context.Context, at time.Time) (uint64, error) {
	now := l.State()
	if !at.Before(now.Head.At) {
		return now.Revision(), nil
	}
	ctx, cancel := context.WithTimeout(ctx, store.Timeout)
	defer cancel()
	revision, err := l.store.RevisionAt(ctx, at)
	return revision, l.readRefusal(err)
}

// Entries calls visit for each entry that q selects, until it returns false.
func (l *Ledger) Entries(ctx context.Context, q store.Query, visit func(store.Entry) bool) error {
	// A long read may take its time, as long as rows keep coming.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stalled := time.AfterFunc(2*store.Timeout, cancel)
	defer stalled.Stop()
	return l.readRefusal(l.store.Entries(ctx, q, func(e store.Entry) bool {
		stalled.Reset(2 * store.Timeout)
		return visit(e)
	}))
}

// First returns the first entry that q selects.
func (l *Ledger) First(ctx context.Context, q store.Query) (first store.Entry, found bool, err error) {
	q.Limit = 1
	err = l.Entries(ctx, q, func(e store.Entry) bool {
		first, found = e, true
		return false
	})
	return first, found, err
}

// Marked returns the reservations as they were at the last Mark.
func (l *Ledger) Marked(ctx context.Context) (marked []store.Record, err error) {
	ctx, cancel := context.WithTimeout(ctx, bulkTimeout)
	defer cancel()
	err = l.store.State(ctx, store.Marked, func(r store.Record) { marked = append(marked, r) })
	return marked, l.readRefusal(err)
}

// readRefusal words a failed read for users, and logs its cause.
func (l *Ledger) readRefusal(err error) error {
	if err == nil {
		return nil
	}
	if database.CannotHold(err) {
		return policies.Refuse(policies.Invalid, "%s", notUTF8)
	}
	l.log.Warn("reading from the database failed", "error", err)
	return policies.Refuse(policies.Unavailable, "the database is unavailable, and this needs it; try again later")
}
