package ledger

import (
	"context"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// ConsentChanges visits, in no stated order, each change up to a revision that bears on the reservations and
// withdrawals of some topic of f. Changes to other topics cost nothing.
func (l *Ledger) ConsentChanges(ctx context.Context, f policies.Filter, until uint64, visit func(store.Entry)) error {
	if until == 0 {
		return nil
	}
	err := l.Entries(ctx, store.Query{Kind: policies.Clear, Until: until}, func(e store.Entry) bool {
		visit(e)
		return true
	})
	if err != nil {
		return err
	}
	// The history of a whole fleet may take its time, as long as rows keep coming.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stalled := time.AfterFunc(bulkTimeout, cancel)
	defer stalled.Stop()
	return l.readRefusal(l.store.EntriesOn(ctx, f, 0, until, func(e store.Entry) {
		stalled.Reset(bulkTimeout)
		_, shared := f.Intersect(e.Record.Filter)
		if shared {
			visit(e)
		}
	}))
}
