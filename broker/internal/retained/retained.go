package retained

import (
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/broker/internal/stats"
	"github.com/telos-mqtt/telos/broker/internal/topictree"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// MostUnwritten is how many writes may wait for a failing disk before no further topic is retained. Without it memory
// would grow without bound, since even a topic that is cleared again leaves a write behind.
const MostUnwritten = 100_000

// Store holds the retained messages. Its methods may be called from any goroutine.
type Store struct {
	disk      *sessionstore.Store
	mostBytes int
	stats     *stats.Stats
	log       *slog.Logger
	expiring  atomic.Int64 // how many messages have an expiry

	mu       sync.RWMutex // guards the fields below, and orders their writes to disk
	tree     topictree.Tree[message.Message]
	removals removals
}

// New returns an empty Store.
func New(disk *sessionstore.Store, mostBytes int, counters *stats.Stats, log *slog.Logger) *Store {
	return &Store{disk: disk, mostBytes: mostBytes, stats: counters, log: log}
}

// sizeOf also counts the nodes that m's topic may take in the tree.
func sizeOf(m *message.Message) int {
	const nodeBytes = 64
	return m.Size() + nodeBytes*(strings.Count(m.Topic(), "/")+1)
}

// Restore puts back a message that was read from the disk.
func (s *Store) Restore(m *message.Message) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.replace(m.Topic(), nil, m)
}

// Retain makes m its topic's retained message. If m is empty, it removes that message instead. It then calls
// beforeReaders, before any call of Read can see the change.
//
// If there is no room for m and mustKeep is set, Retain refuses and changes nothing. Without mustKeep it never refuses:
// m is not kept, but the old message is still removed, because m has made it out of date.
func (s *Store) Retain(m *message.Message, mustKeep bool, beforeReaders func()) (journal.Ticket, *wire.Error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	ticket, refused := s.retain(m, mustKeep)
	beforeReaders()
	return ticket, refused
}

func (s *Store) retain(m *message.Message, mustKeep bool) (journal.Ticket, *wire.Error) {
	old, kept := s.tree.Get(m.Topic()), m
	if s.isOutdated(m, old) {
		return 0, nil
	}
	growth := sizeOf(m)
	if old != nil {
		growth -= sizeOf(old)
	}
	diskBacklog := old == nil && s.disk.Err() != nil && s.disk.Pending() >= MostUnwritten
	fits := growth <= 0 || !diskBacklog && int(s.stats.RetainedBytes.Load())+growth <= s.mostBytes
	switch {
	case len(m.Payload()) == 0:
		kept = nil
	case fits || m.Volatile():
	case mustKeep && diskBacklog:
		return 0, sessionstore.ErrCannotStore
	case mustKeep:
		return 0, wire.Errorf(wire.QuotaExceeded,
			"retained messages have reached their limit of %d bytes (--max-retained-bytes)", s.mostBytes)
	default:
		kept = nil
		s.countDrop(m, diskBacklog)
	}
	s.replace(m.Topic(), old, kept)
	if kept == nil && m.Stamp() != 0 {
		s.removals.add(m.Topic(), m.Stamp())
	}
	// Nothing slows a publisher at QoS 0, so writes that change nothing would pile up behind a slow or full disk.
	if m.Volatile() || m.QoS() == 0 && old == nil && kept == nil {
		return 0, nil
	}
	return s.disk.SetRetained(m.Topic(), kept), nil
}

// isOutdated reports whether, in a cluster, m's topic has been set or cleared by a message that is newer than m.
func (s *Store) isOutdated(m, old *message.Message) bool {
	stamp := m.Stamp()
	return stamp != 0 && (old != nil && old.Stamp() >= stamp || s.removals.stampOf(m.Topic()) >= stamp)
}

func (s *Store) countDrop(m *message.Message, diskFailing bool) {
	count := s.stats.Dropped[stats.RetainedFull].Add(1)
	if stats.WorthLogging(count) {
		client, _ := m.Publisher()
		s.log.Warn("message delivered and not retained", "client", client, "topic", m.Topic(),
			"cause", stats.DropCauses[stats.RetainedFull], "limit", s.mostBytes, "disk_failing", diskFailing)
	}
}

// replace puts m in the place of old, in memory only. Either may be nil.
func (s *Store) replace(topic string, old, m *message.Message) {
	s.count(old, -1)
	s.count(m, 1)
	s.tree.Set(topic, m)
}

func (s *Store) count(m *message.Message, sign int64) {
	if m == nil || m.Volatile() {
		return
	}
	s.stats.Retained.Add(sign)
	s.stats.RetainedBytes.Add(sign * int64(sizeOf(m)))
	if m.HasExpiry() {
		s.expiring.Add(sign)
	}
}

// Erase removes the messages under filter.
func (s *Store) Erase(filter policies.Filter) (count int, ticket journal.Ticket) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var found []*message.Message
	s.tree.Overlap(string(filter), func(m *message.Message) { found = append(found, m) })
	return len(found), s.remove(found)
}

// DropExpired frees the room that expired messages take.
func (s *Store) DropExpired(now time.Time) {
	if s.expiring.Load() == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	var found []*message.Message
	s.tree.All(func(m *message.Message) {
		if m.Expired(now) {
			found = append(found, m)
		}
	})
	s.remove(found)
}

func (s *Store) remove(messages []*message.Message) (ticket journal.Ticket) {
	for _, m := range messages {
		s.replace(m.Topic(), m, nil)
		ticket = s.disk.SetRetained(m.Topic(), nil)
	}
	return ticket
}
