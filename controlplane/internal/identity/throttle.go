package identity

import (
	"crypto/sha256"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/time/rate"
)

// How many keys are remembered. Beyond that, the least recently used is forgotten.
const (
	mostFailingKeys = 100_000
	mostTrustedKeys = 500_000
)

// digest stands in for a key whose length the client chose.
type digest [16]byte

func digestOf(parts ...string) digest {
	sum := sha256.Sum256([]byte(strings.Join(parts, "\x00")))
	return digest(sum[:16])
}

func newLRU[V any](size int) *simplelru.LRU[digest, V] {
	cache, _ := simplelru.NewLRU[digest, V](size, nil) // fails only for a size below one
	return cache
}

// throttle lets each key fail burst times, and then once in every interval.
type throttle struct {
	burst    int
	interval time.Duration
	now      func() time.Time

	mu      sync.Mutex                            // guards the caches below
	failing *simplelru.LRU[digest, *rate.Limiter] // each failure takes a token
	trusted *simplelru.LRU[digest, struct{}]      // keys that have succeeded
}

func newThrottle(burst int, interval time.Duration) *throttle {
	return &throttle{
		burst: burst, interval: interval, now: time.Now,
		failing: newLRU[*rate.Limiter](mostFailingKeys), trusted: newLRU[struct{}](mostTrustedKeys),
	}
}

// wait returns how long key must wait before its next try; 0 if it may try now.
func (t *throttle) wait(key digest) time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	limiter, failed := t.failing.Get(key)
	if !failed {
		return 0
	}
	missing := max(0, 1-limiter.TokensAt(t.now()))
	return time.Duration(missing * float64(t.interval))
}

func (t *throttle) fail(key digest) {
	t.mu.Lock()
	defer t.mu.Unlock()
	limiter, failed := t.failing.Get(key)
	if !failed {
		limiter = rate.NewLimiter(rate.Every(t.interval), t.burst)
		t.failing.Add(key, limiter)
	}
	limiter.ReserveN(t.now(), 1) // unlike AllowN, this counts a failure even when no token is left
}

// hasFailed reports whether key has failures that are not yet forgiven.
func (t *throttle) hasFailed(key digest) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	limiter, failed := t.failing.Get(key)
	return failed && limiter.TokensAt(t.now()) < float64(t.burst)
}

func (t *throttle) trust(key digest) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.trusted.Add(key, struct{}{})
}

func (t *throttle) trusts(key digest) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	_, ok := t.trusted.Get(key)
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
