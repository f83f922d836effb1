package backlog

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/telos-mqtt/telos/broker/internal/codec"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
)

// Store holds the queues of one file. Its methods, and those of its queues, may be called from any goroutine.
type Store struct {
	journal  *journal.Journal
	log      *slog.Logger
	bytes    atomic.Int64 // of all items, as limits count them
	count    atomic.Int64
	buffered atomic.Int64  // bytes of chunks that the journal does not have yet
	steps    chan struct{} // holds one token for each step that is under way

	mu     sync.Mutex        // guards the fields below
	queues map[uint64]*Queue // those that are not empty
	lastID uint64
}

// Load reads the heads of the queues in j.
func Load(j *journal.Journal, log *slog.Logger) (*Store, error) {
	const mostSteps = 4 // this bounds the memory that a crowd of returning clients takes
	s := &Store{journal: j, log: log, queues: map[uint64]*Queue{}, steps: make(chan struct{}, mostSteps)}
	err := j.Each(sessionstore.TableBacklogHeads, func(key, value []byte) error {
		q := &Queue{store: s}
		if len(key) != 8 || json.Unmarshal(value, &q.head) != nil {
			return codec.ErrDamaged
		}
		q.id = binary.BigEndian.Uint64(key)
		q.held.Store(q.head.Bytes)
		s.bytes.Add(q.head.Bytes)
		s.count.Add(q.head.Count)
		s.queues[q.id], s.lastID = q, q.id
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("table %c: %w", sessionstore.TableBacklogHeads, err)
	}
	return s, nil
}

// New returns an empty queue, which takes no room on the disk.
func (s *Store) New(owner Owner) *Queue {
	const middle = 1 << 62 // so that chunks can be put in front too
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastID++
	return &Queue{store: s, id: s.lastID, head: head{Owner: owner, Span: Span{middle, middle}}}
}

// Queues returns those that are not empty, oldest first.
func (s *Store) Queues() []*Queue {
	s.mu.Lock()
	defer s.mu.Unlock()
	queues := make([]*Queue, 0, len(s.queues))
	for _, id := range slices.Sorted(maps.Keys(s.queues)) {
		queues = append(queues, s.queues[id])
	}
	return queues
}

// Bytes returns what all items count against limits.
func (s *Store) Bytes() int64 { return s.bytes.Load() }

// Count returns how many items there are.
func (s *Store) Count() int64 { return s.count.Load() }

// Unwritten returns how many bytes of chunks are in memory, on their way to the disk.
func (s *Store) Unwritten() int64 { return s.buffered.Load() + s.journal.Flushed() }

func (s *Store) list(q *Queue, listed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if listed {
		s.queues[q.id] = q
	} else {
		delete(s.queues, q.id)
	}
}
