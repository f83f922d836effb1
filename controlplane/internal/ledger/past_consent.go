package ledger

import (
	"context"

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
	ctx, cancel := context.WithTimeout(ctx, bulkTimeout)
	defer cancel()
	return l.readRefusal(l.store.EntriesOn(ctx, f, 0, until, func(e store.Entry) {
		_, shared := f.Intersect(e.Record.Filter)
		if shared {
			visit(e)
		}
	}))
}
