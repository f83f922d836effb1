package meant

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// sightings is the sample of unreserved topics that carry traffic, which no log has.
type sightings struct {
	sample func() []policies.Sighting

	mu     sync.Mutex // guards latest
	latest *sighted
}

// sighted is one reading of the sample. Its other fields are set once done is closed.
type sighted struct {
	done   chan struct{}
	topics known
	stale  time.Time
}

// read keeps a reading for many times as long as it took, so that a fleet that reserves all at once shares few.
func (s *sightings) read() *sighted {
	const keptLonger = 20
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.latest != nil && !s.latest.isStale() {
		return s.latest
	}
	reading := &sighted{done: make(chan struct{})}
	s.latest = reading
	go func() { // in a cluster it asks every node, and a change does not wait for one that is away
		defer close(reading.done)
		began := time.Now()
		var topics []policies.Filter
		for _, sighting := range s.sample() {
			topics = append(topics, policies.Filter(sighting.Topic))
		}
		reading.topics = among(topics, nil)
		reading.stale = time.Now().Add(keptLonger * time.Since(began))
	}()
	return reading
}

func (r *sighted) isStale() bool {
	select {
	case <-r.done:
		return time.Now().After(r.stale)
	default:
		return false
	}
}

// missedBy warns of an unreserved topic that f narrowly misses.
func (s *sightings) missedBy(ctx context.Context, f policies.Filter, visible func(policies.Filter) bool) string {
	reading := s.read()
	select {
	case <-reading.done:
	case <-ctx.Done():
		return ""
	}
	topics := known{reading.topics.Snapshot, visible}
	if deeper := topics.goesOn(f); len(deeper) > 0 {
		return stopsShort(f, "the unreserved topic", deeper[0])
	}
	if meant := topics.respell(f, false); meant != "" {
		return fmt.Sprintf("messages are published on %.120q, which %.120q does not match%s",
			meant, f, didYouMean(meant))
	}
	return ""
}
