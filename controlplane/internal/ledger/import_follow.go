package ledger

import (
	"context"
	"math"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/precedence"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// preparedImports holds the batches of other nodes' imports, by their SHA-256 and id. It is immutable.
type preparedImports map[importName]*policies.Batch

type importName struct{ id, sha256 string }

// prepareImports keeps a batch ready for each import that another node has staged.
func (m *member) prepareImports(ctx context.Context) {
	const busy, idle = 50 * time.Millisecond, 4 * pollInterval // idle matters only if a hint is lost
	for pause := time.Duration(0); m.imports.staged.await(ctx, pause); {
		if err := catchPanic(func() error { return m.prepare(ctx) }); err != nil && ctx.Err() == nil && m.DatabaseUp() {
			m.log.Warn("cannot prepare for another node's import", "error", err)
		}
		pause = idle
		if len(*m.imports.prepared.Load()) > 0 {
			pause = busy
		}
	}
}

func (m *member) prepare(ctx context.Context) error {
	state, had := m.State(), *m.imports.prepared.Load()
	pending, err := m.store.PendingImports(ctx, state.Revision())
	if err != nil {
		return err
	}
	has := preparedImports{}
	for _, p := range pending {
		name := importName{p.ID, p.SHA256}
		switch batch := had[name]; {
		case batch != nil:
			has[name], _ = batch.Onto(state.Snapshot, math.MaxInt)
		case p.SHA256 != "" && !p.Committed && p.Run != m.imports.run:
			limited, cancel := context.WithTimeout(ctx, bulkTimeout)
			has[name], err = m.readBatch(limited, state, &p.Import, precedence.GiveWay)
			cancel()
			if err != nil {
				return err
			}
		}
	}
	m.imports.prepared.Store(&has)
	if len(has)+len(had) == 0 {
		return nil
	}
	var ids []string
	for name := range has {
		ids = append(ids, name.id)
	}
	return m.store.ReportPrepared(ctx, m.imports.run, ids, state.Revision())
}

func (l *Ledger) readBatch(ctx context.Context, on *State, im *store.Import, progress func()) (*policies.Batch, error) {
	return on.NewBatch(func(add func(*policies.Change)) error {
		return l.store.ImportedRows(ctx, im, func(c *policies.Change) {
			progress()
			add(c)
		})
	})
}

// addBatches gives the imports among entries their batches. It reads those that were not prepared.
func (l *Ledger) addBatches(ctx context.Context, entries []store.Entry, progress func()) (err error) {
	for i := range entries {
		r := &entries[i].Record
		if r.Import == nil {
			continue
		}
		batch := (*l.imports.prepared.Load())[importName{r.Import.ID, r.Import.SHA256}]
		if batch == nil {
			batch, err = l.readBatch(ctx, l.State(), r.Import, progress)
			if err != nil {
				return err
			}
		}
		r.Batch = batch.Except(r.Import.Except)
	}
	return nil
}
