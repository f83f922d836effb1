package ledger

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

// imports is what a Ledger knows of the staged imports.
type imports struct {
	run      string   // names this process
	underWay sync.Map // the ids of its own imports
	ended    signal   // raised when one of those has ended
	staged   signal   // raised when another node may have staged one
	prepared atomic.Pointer[preparedImports]
}

func (i *imports) init(m *member) {
	i.run, i.ended, i.staged = rand.Text(), make(signal, 1), make(signal, 1)
	if m != nil {
		i.run = m.membership.Run
	}
	i.prepared.Store(&preparedImports{})
}

// begin protects an import from being given up, until end is called.
func (i *imports) begin(id string) (end func()) {
	i.underWay.Store(id, true)
	return func() {
		i.underWay.Delete(id)
		i.ended.raise()
	}
}

// tendImports brings the stored state up to date with committed imports, and removes those that will never be
// committed. It looks now and then even without a cause, since another node may have died in the middle of either.
func (l *Ledger) tendImports(ctx context.Context) {
	for pause := time.Duration(0); l.imports.ended.await(ctx, pause); pause = time.Minute {
		err := catchPanic(func() error {
			return errors.Join(l.giveUpOrphans(ctx), gently(ctx, l.store.Sweep), gently(ctx, l.store.NewSettler().Step))
		})
		if err != nil && ctx.Err() == nil && l.DatabaseUp() {
			l.log.Warn("tidying up after imports failed, and will be tried again; nothing is lost", "error", err)
		}
	}
}

// gently repeats step while it has more to do, and leaves the database to others for half of the time.
func gently(ctx context.Context, step func(context.Context) (more bool, err error)) error {
	for {
		began := time.Now()
		more, err := step(ctx)
		if err != nil || !more || !sleep(ctx, time.Since(began)) {
			return err
		}
	}
}

func (l *Ledger) giveUpOrphans(ctx context.Context) error {
	pending, err := l.store.PendingImports(ctx, l.State().Revision())
	if err != nil || len(pending) == 0 {
		return err
	}
	nodes, err := l.Nodes(ctx)
	for i := 0; i < len(pending) && err == nil; i++ {
		p := pending[i]
		_, alive := l.imports.underWay.Load(p.ID)
		if p.Run != l.imports.run {
			alive = slices.ContainsFunc(nodes, func(n store.Node) bool {
				return n.Run == p.Run && n.Standing == store.Up
			})
		}
		if !alive {
			err = l.store.GiveUp(ctx, p.ID)
		}
	}
	return err
}
