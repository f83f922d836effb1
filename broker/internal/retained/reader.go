package retained

import (
	"cmp"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/topictree"
	"github.com/telos-mqtt/telos/policies"
)

// Reader reads the retained messages. It is valid only during the call of Read that gave it.
type Reader struct {
	tree *topictree.Tree[message.Message]
}

// Read runs work, during which no retained message changes.
func (s *Store) Read(work func(Reader)) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	work(Reader{&s.tree})
}

// Matching returns the messages under filter that have not expired, sorted by topic.
func (r Reader) Matching(filter policies.Filter, now time.Time) (found []*message.Message) {
	r.tree.Overlap(string(filter), func(m *message.Message) {
		if !m.Expired(now) {
			found = append(found, m)
		}
	})
	slices.SortFunc(found, func(a, b *message.Message) int { return cmp.Compare(a.Topic(), b.Topic()) })
	return found
}

// All visits every message.
func (r Reader) All(visit func(*message.Message)) { r.tree.All(visit) }
