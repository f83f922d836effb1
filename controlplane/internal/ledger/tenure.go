package ledger

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// A server on its own loses its lock whenever Postgres restarts, and a second one may get it. So the first
// delivers only within a lease of having asked whether it is superseded, and the second waits out that lease
// before it serves. Unlike a node's, this lease is renewed by a question that gets no answer too, so that
// an outage does not stop delivery. What remains is a server that is cut off from a database that another reaches.
const (
	tenureLease   = 3 * time.Second
	checkTimeout  = time.Second // two of these and an interval fit in a lease
	checkInterval = 250 * time.Millisecond
)

var (
	errSuperseded = policies.Refuse(policies.Unavailable, "this server is superseded: another Telos process has "+
		"taken over its database, so it delivers nothing; use the other, or stop that and restart this one")
	errLockLost = policies.Refuse(policies.Unavailable, "this server is superseded: its database is in use by "+
		"another Telos process, so it delivers nothing until it has the database again")
	errUnchecked = policies.Refuse(policies.Unavailable,
		"this server is stopping, or has been paused and must first check that no other has taken over its database")
)

// Tenure is the hold that a server on its own has on a Postgres database.
type Tenure struct {
	store *store.Store
	row   *store.Tenure
	log   *slog.Logger

	epoch     time.Time    // what until is counted from
	until     atomic.Int64 // the end of the lease
	lockLost  atomic.Bool  // to a process that leaves no mark, or has yet to
	over      atomic.Bool
	ended     chan struct{} // closed once over is set
	supersede func()

	stop     context.CancelFunc
	watching sync.WaitGroup
}

// BeginTenure returns once no other server that can reach db still delivers.
func BeginTenure(ctx context.Context, db *store.Store, dataDir string, log *slog.Logger) (*Tenure, error) {
	row, others, err := db.BeginTenure(ctx, dataDir, tenureLease)
	if err == nil {
		err = outwait(ctx, db, others, log)
	}
	if err != nil {
		return nil, fmt.Errorf("the postgres database: %w", err)
	}
	t := &Tenure{store: db, row: row, log: log, epoch: time.Now(), ended: make(chan struct{})}
	t.supersede = sync.OnceFunc(func() {
		t.over.Store(true)
		log.Error(errSuperseded.Message)
		close(t.ended)
	})
	t.renew(ctx)
	ctx, t.stop = context.WithCancel(context.WithoutCancel(ctx))
	t.watching.Go(func() {
		for !t.over.Load() && sleep(ctx, checkInterval) {
			t.renew(ctx)
		}
	})
	return t, nil
}

func outwait(ctx context.Context, db *store.Store, others []store.Node, log *slog.Logger) error {
	if len(others) == 0 {
		return nil
	}
	var longest time.Duration
	for _, n := range others {
		longest = max(longest, outlasts(n))
	}
	log.Warn("another server had this database and did not sign off; waiting for it to stop delivering. "+
		"If it still runs and cannot reach the database, it cannot know, so stop it", "wait", longest)
	if !sleep(ctx, longest) {
		return ctx.Err()
	}
	for _, n := range others {
		if err := db.Lapse(ctx, n); err != nil {
			return err
		}
	}
	return nil
}

func (t *Tenure) renew(ctx context.Context) {
	asked := time.Since(t.epoch)
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	err := t.row.Check(ctx)
	switch {
	case errors.Is(err, store.ErrSuperseded):
		t.supersede()
	case err != nil && time.Since(t.epoch)-asked > tenureLease-checkTimeout:
		// It was this process that stood still, so the silence says nothing of the database.
	default:
		t.until.Store(int64(asked + tenureLease))
	}
}

// observe takes the outcome of a use of the writer's connection, and reports whether another process is its cause.
func (t *Tenure) observe(err error) (rival bool) {
	switch {
	case errors.Is(err, store.ErrSuperseded):
		t.supersede()
	case errors.Is(err, store.ErrInUse):
		if !t.lockLost.Swap(true) {
			t.log.Error(errLockLost.Message)
		}
	case err == nil && t.lockLost.Swap(false):
		t.log.Warn("this server has its database again, and delivers; repeat any erasure that was made on the other")
	}
	return errors.Is(err, store.ErrInUse)
}

func (t *Tenure) left() time.Duration {
	if t.over.Load() || t.lockLost.Load() {
		return 0
	}
	return max(time.Duration(t.until.Load())-time.Since(t.epoch), 0)
}

// cause says why nothing is left of the lease.
func (t *Tenure) cause() error {
	switch {
	case t.over.Load():
		return errSuperseded
	case t.lockLost.Load():
		return errLockLost
	}
	return errUnchecked
}

// Superseded is closed once another server has taken over for good.
func (t *Tenure) Superseded() <-chan struct{} { return t.ended }

// Close gives up the lease.
func (t *Tenure) Close() error {
	t.stop()
	t.watching.Wait()
	t.until.Store(0)
	ctx, cancel := context.WithTimeout(context.Background(), checkTimeout)
	defer cancel()
	if err := t.row.End(ctx); err != nil {
		t.log.Info("cannot sign off; a server on another data folder will wait a moment at its start", "error", err)
	}
	return nil
}
