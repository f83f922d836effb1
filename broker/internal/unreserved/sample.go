package unreserved

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

const mostTopics = 1000

// Sample holds up to 1,000 topics. The zero Sample is empty, and its methods may be called from any goroutine.
type Sample struct {
	mu      sync.Mutex // guards byTopic
	byTopic map[string]policies.Sighting
}

// Add notes that client has published on topic. If the sample is full, some topic makes room.
func (s *Sample) Add(topic, client string, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byTopic == nil {
		s.byTopic = map[string]policies.Sighting{}
	}
	s.byTopic[topic] = policies.Sighting{Topic: topic, Client: client, Last: now.UTC()}
	if len(s.byTopic) > mostTopics {
		for other := range s.byTopic {
			delete(s.byTopic, other)
			break
		}
	}
}

// List returns the sample sorted by topic, without the topics that have been reserved since they were added.
func (s *Sample) List(snapshot *policies.Snapshot, now time.Time) []policies.Sighting {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.byTopic, func(topic string, _ policies.Sighting) bool {
		return snapshot.Consent(topic, now).Reserved
	})
	return Merge(slices.Collect(maps.Values(s.byTopic)))
}

// Merge sorts all by topic, and keeps only the latest entry of each topic.
func Merge(all []policies.Sighting) []policies.Sighting {
	slices.SortFunc(all, func(a, b policies.Sighting) int {
		return cmp.Or(cmp.Compare(a.Topic, b.Topic), b.Last.Compare(a.Last))
	})
	return slices.CompactFunc(all, func(a, b policies.Sighting) bool { return a.Topic == b.Topic })
}

// Throttle lets one connection add to a Sample about ten times a second. It is asked for every message on an
// unreserved topic, so it takes no lock, as a rate.Limiter would.
type Throttle struct{ next time.Time }

// Allow reports whether a topic may be added now.
func (t *Throttle) Allow(now time.Time) bool {
	const burst, interval = 16, 100 * time.Millisecond
	if now.Before(t.next) {
		return false
	}
	t.next = t.next.Add(interval)
	if now.Sub(t.next) > burst*interval {
		t.next = now.Add(-burst * interval)
	}
	return true
}
