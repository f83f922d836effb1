package identity

import (
	"crypto/sha256"
	"net/netip"
	"strings"
	"sync"
	"time"
)

// recent is a map that forgets its least recently used half when it is full.
type recent[V any] struct {
	most       int
	young, old map[digest]V
}

// digest stands in for a key whose length the client chose.
type digest [16]byte

func digestOf(parts ...string) digest {
	sum := sha256.Sum256([]byte(strings.Join(parts, "\x00")))
	return digest(sum[:16])
}

func (r *recent[V]) get(key digest) (V, bool) {
	value, ok := r.young[key]
	if !ok {
		value, ok = r.old[key]
		if ok {
			r.put(key, value)
		}
	}
	return value, ok
}

func (r *recent[V]) put(key digest, value V) {
	if r.young == nil || len(r.young) >= r.most/2 {
		r.young, r.old = map[digest]V{}, r.young
	}
	r.young[key] = value
}

// throttle lets each key fail burst times, and then once in every interval.
type throttle struct {
	burst    int
	interval time.Duration
	now      func() time.Time

	mu       sync.Mutex        // guards the maps below
	forgiven recent[time.Time] // when all failures of a key will have been forgotten
	trusted  recent[struct{}]  // keys that have succeeded
}

func newThrottle(burst int, interval time.Duration) *throttle {
	return &throttle{
		burst: burst, interval: interval, now: time.Now,
		forgiven: recent[time.Time]{most: 200_000}, trusted: recent[struct{}]{most: 1_000_000},
	}
}

// wait returns how long key must wait before its next try; 0 if it may try now.
func (t *throttle) wait(key digest) time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	forgiven, failed := t.forgiven.get(key)
	if !failed {
		return 0
	}
	return max(0, forgiven.Sub(t.now())-time.Duration(t.burst-1)*t.interval)
}

func (t *throttle) fail(key digest) {
	t.mu.Lock()
	defer t.mu.Unlock()
	forgiven, _ := t.forgiven.get(key)
	if now := t.now(); forgiven.Before(now) {
		forgiven = now
	}
	t.forgiven.put(key, forgiven.Add(t.interval))
}

func (t *throttle) trust(key digest) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.trusted.put(key, struct{}{})
}

func (t *throttle) trusts(key digest) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	_, ok := t.trusted.get(key)
	return ok
}

// network returns the addresses that count as one sender: an IPv6 host has a whole /64.
func network(addr netip.Addr) string {
	addr = addr.Unmap()
	if addr.Is6() {
		return netip.PrefixFrom(addr, 64).Masked().String()
	}
	return addr.String()
}
