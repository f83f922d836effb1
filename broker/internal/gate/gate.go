package gate

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/stats"
	"github.com/telos-mqtt/telos/broker/internal/tally"
	"github.com/telos-mqtt/telos/policies"
)

// Config is what a Gate is made from. Recorder, Held and Lease may be nil.
type Config struct {
	Recorder tally.Recorder
	// RecordUnreserved also records deliveries on topics that nobody has reserved.
	RecordUnreserved bool
	// Held is asked before each write. While it returns true, no message goes out.
	Held func() bool
	// Lease returns for how much longer no policy change will be acknowledged without this broker.
	Lease func() time.Duration
	Stats *stats.Stats
	Log   *slog.Logger
}

// Gate holds the policy that is in force. Its methods may be called from any goroutine.
type Gate struct {
	config   Config
	snapshot atomic.Pointer[policies.Snapshot]
	// A writer is inside the gate while it holds a read lock on one of the stripes.
	stripes [32]stripe
	exits   atomic.Uint64 // how many have been made; it spreads them over the stripes
}

// stripe is a lock on a cache line of its own, so that writers on different cores do not slow each other.
type stripe struct {
	_ [104]byte
	sync.RWMutex
}

// New returns a Gate that enforces snapshot.
func New(config Config, snapshot *policies.Snapshot) *Gate {
	g := &Gate{config: config}
	g.snapshot.Store(snapshot)
	return g
}

// View is the policy and the time that a run of decisions is made under.
type View struct {
	*policies.Snapshot
	Now time.Time
}

// Snapshot returns the policy that is in force.
func (g *Gate) Snapshot() *policies.Snapshot { return g.snapshot.Load() }

// View returns the policy that is in force, with the present time.
func (g *Gate) View() View { return View{g.snapshot.Load(), time.Now()} }

// Change puts next in force, calls review with the previous snapshot, and then waits for the writers inside the gate.
// When it returns, no write that next forbids will start.
func (g *Gate) Change(next *policies.Snapshot, review func(previous *policies.Snapshot)) {
	review(g.snapshot.Swap(next))
	g.AwaitWriters()
}

// AwaitWriters returns once every write that was decided before the call has been recorded and has started.
func (g *Gate) AwaitWriters() {
	for i := range g.stripes {
		g.stripes[i].awaitReaders()
	}
}

func (s *stripe) awaitReaders() {
	s.Lock()
	defer s.Unlock()
}
