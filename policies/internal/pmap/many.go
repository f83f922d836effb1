package pmap

import (
	"hash/maphash"
	"math/bits"
	"runtime"
)

// Many is how many lookups GetMany makes together.
const Many = 32

// GetMany sets values[i] to the value under keys[i] in maps[i], or to the zero value. It takes at most Many keys.
//
// A lookup in a large map mostly waits for memory. So GetMany takes each step for all keys before it takes the next,
// and begins each step with a loop that only loads. The processor then waits for all those loads at once.
func GetMany[V any](maps []Map[V], keys [][]byte, values []V) {
	var (
		nodes  [Many]*node[V]
		slots  [Many]*slot[V]
		hashes [Many]uint64
		loaded int
	)
	for i, m := range maps {
		nodes[i] = m.root
		if m.root != nil {
			hashes[i] = maphash.Bytes(seed, keys[i])
		}
	}
	for shift := uint(0); nodes != [Many]*node[V]{}; shift += stride {
		for _, n := range nodes[:len(maps)] {
			if n != nil {
				loaded += len(n.slots) + int(n.bitmap)
			}
		}
		for i, n := range nodes[:len(maps)] {
			if n != nil {
				slots[i] = n.slotFor(hashes[i], shift, keys[i])
			}
		}
		for i, s := range slots[:len(maps)] {
			nodes[i] = nil
			if s != nil {
				nodes[i] = s.below
			}
		}
	}
	runtime.KeepAlive(loaded + loadKeys(slots[:len(maps)]))
	clear(values)
	for i, s := range slots[:len(maps)] {
		if s != nil && s.key == string(keys[i]) {
			values[i] = s.value
		}
	}
}

// slotFor returns the one slot of n that key can be in or below, or nil.
func (n *node[V]) slotFor(hash uint64, shift uint, key []byte) *slot[V] {
	if shift >= hashBits {
		if i, _, taken := n.find(hash, shift, string(key)); taken {
			return &n.slots[i]
		}
		return nil
	}
	bit := uint32(1) << (hash >> shift & (1<<stride - 1))
	if n.bitmap&bit == 0 {
		return nil
	}
	return &n.slots[bits.OnesCount32(n.bitmap&(bit-1))]
}

func loadKeys[V any](slots []*slot[V]) (loaded int) {
	for _, s := range slots {
		if s != nil && s.key != "" {
			loaded += int(s.key[0])
		}
	}
	return loaded
}
