package ledger

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/database"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// A server on its own loses its lock whenever Postgres restarts, and a second server may then take it. The two must
// never deliver at once. So the first keeps asking whether it has been superseded, and delivers only for one lease
// after each question. The second waits for one lease before it serves.
//
// Unlike a node's lease, this one is also renewed when the question gets no answer, so that an outage of the database
// does not stop delivery. One case is therefore not covered: a server that cannot reach a database which another can.
const (
	soleLeaseTime = 3 * time.Second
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

// SoleLease is the right of a server on its own, outside a cluster, to deliver under the state of a Postgres database.
type SoleLease struct {
	store *store.Store
	row   *store.SoleServer
	log   *slog.Logger

	epoch     time.Time    // what until is counted from
	until     atomic.Int64 // the end of the lease
	lockLost  atomic.Bool  // another process has the lock, but has not registered in the nodes table
	over      atomic.Bool
	ended     chan struct{} // closed once over is set
	supersede func()

	stop     context.CancelFunc
	watching sync.WaitGroup
}

// AcquireSoleLease returns once no other server that can reach db still delivers.
func AcquireSoleLease(ctx context.Context, db *store.Store, dataDir string, log *slog.Logger) (*SoleLease, error) {
	row, others, err := db.RegisterSoleServer(ctx, dataDir, soleLeaseTime)
	if err == nil {
		err = awaitOtherServers(ctx, db, others, log)
	}
	if err != nil {
		return nil, fmt.Errorf("the postgres database: %w", err)
	}
	s := &SoleLease{store: db, row: row, log: log, epoch: time.Now(), ended: make(chan struct{})}
	s.supersede = sync.OnceFunc(func() {
		s.over.Store(true)
		log.Error(errSuperseded.Message)
		close(s.ended)
	})
	s.renew(ctx)
	ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	s.watching.Go(func() {
		for !s.over.Load() && sleep(ctx, checkInterval) {
			s.renew(ctx)
		}
	})
	return s, nil
}

func awaitOtherServers(ctx context.Context, db *store.Store, others []store.Node, log *slog.Logger) error {
	if len(others) == 0 {
		return nil
	}
	var longest time.Duration
	for _, n := range others {
		longest = max(longest, leaseWithMargin(n))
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

func (s *SoleLease) renew(ctx context.Context) {
	asked := time.Since(s.epoch)
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	err := s.row.Check(ctx)
	switch {
	case errors.Is(err, store.ErrSuperseded):
		s.supersede()
	case err != nil && time.Since(s.epoch)-asked > soleLeaseTime-checkTimeout:
		// This process was paused, so the missing answer does not show that the database is down.
	default:
		s.until.Store(int64(asked + soleLeaseTime))
	}
}

// observe takes the outcome of a use of the writer's connection, and reports whether another process is its cause.
func (s *SoleLease) observe(err error) (rival bool) {
	switch {
	case errors.Is(err, store.ErrSuperseded):
		s.supersede()
	case errors.Is(err, database.ErrInUse):
		wasLost := s.lockLost.Swap(true)
		if !wasLost {
			s.log.Error(errLockLost.Message)
		}
	case err == nil:
		wasLost := s.lockLost.Swap(false)
		if wasLost {
			s.log.Warn("this server has its database again, and delivers; repeat any erasure that was made " +
				"on the other")
		}
	}
	return errors.Is(err, database.ErrInUse)
}

func (s *SoleLease) left() time.Duration {
	if s.over.Load() || s.lockLost.Load() {
		return 0
	}
	return max(time.Duration(s.until.Load())-time.Since(s.epoch), 0)
}

// cause says why nothing is left of the lease.
func (s *SoleLease) cause() error {
	switch {
	case s.over.Load():
		return errSuperseded
	case s.lockLost.Load():
		return errLockLost
	}
	return errUnchecked
}

// Superseded is closed once another server has taken over for good.
func (s *SoleLease) Superseded() <-chan struct{} { return s.ended }

// Close gives up the lease.
func (s *SoleLease) Close() error {
	s.stop()
	s.watching.Wait()
	s.until.Store(0)
	ctx, cancel := context.WithTimeout(context.Background(), checkTimeout)
	defer cancel()
	if err := s.row.End(ctx); err != nil {
		s.log.Info("cannot sign off; a server on another data folder will wait a moment at its start", "error", err)
	}
	return nil
}
