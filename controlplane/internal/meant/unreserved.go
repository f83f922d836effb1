package meant

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// unreservedSample is the sample of unreserved topics that carry traffic, which no log has.
type unreservedSample struct {
	sample func() []policies.Sighting

	mu     sync.Mutex // guards latest
	latest *sampleReading
}

// sampleReading is one reading of the sample. Its other fields are set once done is closed.
type sampleReading struct {
	done   chan struct{}
	topics known
	stale  time.Time // from when it is not reused
}

// read reuses a reading for twenty times as long as it took to make. When a whole fleet reserves at once, its changes
// then share a few readings.
func (s *unreservedSample) read() *sampleReading {
	const keptLonger = 20
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.latest != nil && !s.latest.isStale() {
		return s.latest
	}
	reading := &sampleReading{done: make(chan struct{})}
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

func (r *sampleReading) isStale() bool {
	select {
	case <-r.done:
		return time.Now().After(r.stale)
	default:
		return false
	}
}

// missedBy warns of an unreserved topic that f narrowly misses.
func (s *unreservedSample) missedBy(ctx context.Context, f policies.Filter, visible func(policies.Filter) bool) string {
	reading := s.read()
	select {
	case <-reading.done:
	case <-ctx.Done():
		return ""
	}
	topics := known{reading.topics.Snapshot, visible}
	if deeper := topics.longerThan(f); len(deeper) > 0 {
		return stopsShort(f, "the unreserved topic", deeper[0])
	}
	if meant := topics.respell(f, false); meant != "" {
		return fmt.Sprintf("messages are published on %.120q, which %.120q does not match%s",
			meant, f, didYouMean(meant))
	}
	return ""
}
