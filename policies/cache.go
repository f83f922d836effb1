package policies

import (
	"hash/maphash"
	"slices"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/policies/internal/pmap"
)

// The cache is bounded by these two: it never grows, and skips long topics.
const (
	cacheSlots         = 1 << 15
	cacheMaxTopicBytes = 256
)

// cache maps a topic to its Consent, with one topic in each slot. It is not a library's LRU because every message
// reads it, and a hit must take no lock. An entry notes the last epoch in which it was valid, so a change does not have
// to find the entries that it outdates.
type cache struct {
	seed  maphash.Seed
	slots [cacheSlots]cacheSlot
	// shared holds, by their stamps, Consents that were made for topics without a slot.
	shared [256]atomic.Pointer[Consent]
}

type cacheSlot struct {
	entry    atomic.Pointer[cacheEntry]
	lastMiss atomic.Uint64
}

type cacheEntry struct {
	epoch   atomic.Uint64
	topic   string
	consent Consent
}

// recentChanges are the last filters whose reservations changed, newest last. With
// them a cached Consent outlives changes to other topics.
type recentChanges []recentChange

const mostRecent = 16

type recentChange struct {
	before pmap.Edit // the epoch that it ended
	filter Filter
}

func (r recentChanges) with(before pmap.Edit, filter Filter) recentChanges {
	return append(slices.Clip(r[max(len(r)+1-mostRecent, 0):]), recentChange{before, filter})
}

// unaffected reports whether it is known that no change since epoch matches topic.
func (r recentChanges) unaffected(topic string, epoch pmap.Edit) bool {
	for i := len(r) - 1; i >= 0 && !r[i].filter.Matches(topic); i-- {
		if r[i].before == epoch {
			return true
		}
	}
	return false
}

func newCache() *cache { return &cache{seed: maphash.MakeSeed()} }

// lookup returns the cached Consent. If topic has now missed twice in a row, it returns the slot to fill instead. So a
// topic that is seen only once evicts nothing.
func (s *Snapshot) lookup(topic string, now time.Time) (*Consent, *cacheSlot) {
	c := s.cache
	if c == nil || len(topic) > cacheMaxTopicBytes {
		return nil, nil
	}
	hash := maphash.String(c.seed, topic)
	slot := &c.slots[hash%cacheSlots]
	if e := slot.entry.Load(); e != nil && e.topic == topic && e.consent.HoldsAt(now) {
		switch epoch := pmap.Edit(e.epoch.Load()); {
		case epoch == s.consentEpoch:
			return &e.consent, nil
		case s.recent.unaffected(topic, epoch):
			e.epoch.Store(uint64(s.consentEpoch))
			return &e.consent, nil
		}
	}
	if slot.lastMiss.Swap(hash) == hash {
		return nil, slot
	}
	return nil, nil
}

// share returns a Consent that equals c in every field. The devices of a fleet mostly have equal ones, and so a message
// from one of them need not allocate its own.
func (k *cache) share(c *Consent) *Consent {
	slot := &k.shared[c.stamp%uint64(len(k.shared))]
	known := slot.Load()
	if known == nil || !known.Same(c) || known.from != c.from || known.until != c.until {
		known = &Consent{
			Reserved: c.Reserved, Strict: c.Strict, stamp: c.stamp, from: c.from, until: c.until,
			Allow: copyOf(c.Allow), Prohibit: copyOf(c.Prohibit), Shielded: copyOf(c.Shielded),
		}
		slot.Store(known)
	}
	return known
}

// copyOf returns nil for an empty list.
func copyOf(list []Purpose) []Purpose { return append([]Purpose(nil), list...) }
