package policies

import (
	"hash/maphash"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/policies/internal/pmap"
)

// The cache is bounded by these two: it never grows, and skips long topics.
const (
	cacheSlots         = 1 << 15
	cacheMaxTopicBytes = 256
)

// cache maps a topic to its Consent, one topic a slot, without locks. Entries
// carry the epoch they were made in, so a change invalidates all at no cost.
type cache struct {
	seed  maphash.Seed
	slots [cacheSlots]cacheSlot
}

type cacheSlot struct {
	entry    atomic.Pointer[cacheEntry]
	lastMiss atomic.Uint64
}

type cacheEntry struct {
	epoch   pmap.Edit
	topic   string
	consent Consent
}

func newCache() *cache { return &cache{seed: maphash.MakeSeed()} }

// lookup returns the cached Consent, or else the slot to fill if topic has
// earned one by missing twice running. Topics seen once thus evict nothing.
func (c *cache) lookup(epoch pmap.Edit, topic string, now time.Time) (*Consent, *cacheSlot) {
	if c == nil || len(topic) > cacheMaxTopicBytes {
		return nil, nil
	}
	hash := maphash.String(c.seed, topic)
	slot := &c.slots[hash%cacheSlots]
	if e := slot.entry.Load(); e != nil && e.epoch == epoch && e.topic == topic && e.consent.HoldsAt(now) {
		return &e.consent, nil
	}
	if slot.lastMiss.Swap(hash) == hash {
		return nil, slot
	}
	return nil, nil
}
