// Package pmap is an immutable string-keyed map whose versions share structure.
package pmap

import (
	"hash/maphash"
	"math/bits"
	"slices"
	"sync/atomic"
)

const (
	stride   = 5
	hashBits = 64
)

var (
	seed     = maphash.MakeSeed()
	lastEdit atomic.Uint64
)

// Edit names one run of changes. Nodes made under an Edit are changed in place
// by later calls with the same Edit, which keeps a bulk load linear. An Edit
// must not be used again once a map made with it has been shared.
type Edit uint64

// NewEdit returns an Edit that no node carries yet.
func NewEdit() Edit { return Edit(lastEdit.Add(1)) }

// Map is a hash array mapped trie. The zero Map is empty.
type Map[V any] struct{ root *node[V] }

// A node below the last hash bit has no bitmap: it lists colliding keys.
type node[V any] struct {
	slots  []slot[V]
	edit   Edit
	bitmap uint32
}

type slot[V any] struct {
	key   string
	value V
	below *node[V]
}

// Empty reports whether m has no keys.
func (m Map[V]) Empty() bool { return m.root == nil }

// Get returns the value under key.
func (m Map[V]) Get(key string) (value V, ok bool) {
	n := m.root
	if n == nil {
		return value, false
	}
	// Most topic levels have one child, and comparing is cheaper than hashing.
	if s := &n.slots[0]; len(n.slots) == 1 && s.below == nil {
		if s.key == key {
			return s.value, true
		}
		return value, false
	}
	return n.get(maphash.String(seed, key), key)
}

// With returns m with key set to value.
func (m Map[V]) With(edit Edit, key string, value V) Map[V] {
	return Map[V]{m.root.with(edit, hashOf, 0, key, value)}
}

// Without returns m with key removed.
func (m Map[V]) Without(edit Edit, key string) Map[V] {
	return Map[V]{m.root.without(edit, hashOf(key), 0, key)}
}

// All yields every key and value, in no stated order.
func (m Map[V]) All(yield func(string, V) bool) { m.root.each(yield) }

func hashOf(key string) uint64 { return maphash.String(seed, key) }

// find returns where key is or belongs in n, and the bit that marks the place.
func (n *node[V]) find(hash uint64, shift uint, key string) (i int, bit uint32, taken bool) {
	if shift >= hashBits {
		for i := range n.slots {
			if n.slots[i].key == key {
				return i, 0, true
			}
		}
		return len(n.slots), 0, false
	}
	bit = 1 << (hash >> shift & (1<<stride - 1))
	return bits.OnesCount32(n.bitmap & (bit - 1)), bit, n.bitmap&bit != 0
}

func (n *node[V]) get(hash uint64, key string) (value V, ok bool) {
	for shift := uint(0); ; shift += stride {
		i, _, taken := n.find(hash, shift, key)
		if !taken {
			return value, false
		}
		s := &n.slots[i]
		if s.below == nil {
			if s.key == key {
				return s.value, true
			}
			return value, false
		}
		n = s.below
	}
}

func (n *node[V]) own(edit Edit) *node[V] {
	switch {
	case n == nil:
		return &node[V]{edit: edit}
	case n.edit == edit:
		return n
	}
	return &node[V]{slots: slices.Clone(n.slots), edit: edit, bitmap: n.bitmap}
}

func (n *node[V]) with(edit Edit, hash func(string) uint64, shift uint, key string, value V) *node[V] {
	n = n.own(edit)
	i, bit, taken := n.find(hash(key), shift, key)
	if !taken {
		// Most nodes are small, and get no spare capacity, because each of them would pay for it.
		if size := len(n.slots); size == cap(n.slots) {
			n.slots = append(make([]slot[V], 0, min(size+1+size/3, max(size+1, 1<<stride))), n.slots...)
		}
		n.slots, n.bitmap = slices.Insert(n.slots, i, slot[V]{key: key, value: value}), n.bitmap|bit
		return n
	}
	switch s := &n.slots[i]; {
	case s.below != nil:
		s.below = s.below.with(edit, hash, shift+stride, key, value)
	case s.key == key:
		s.value = value
	default:
		var below *node[V]
		below = below.with(edit, hash, shift+stride, s.key, s.value)
		*s = slot[V]{below: below.with(edit, hash, shift+stride, key, value)}
	}
	return n
}

func (n *node[V]) without(edit Edit, hash uint64, shift uint, key string) *node[V] {
	if n == nil {
		return nil
	}
	i, bit, taken := n.find(hash, shift, key)
	if !taken || n.slots[i].below == nil && n.slots[i].key != key {
		return n
	}
	n = n.own(edit)
	if s := &n.slots[i]; s.below != nil {
		s.below = s.below.without(edit, hash, shift+stride, key)
		if s.below != nil {
			if only := s.below.slots; len(only) == 1 && only[0].below == nil {
				*s = only[0]
			}
			return n
		}
	}
	if len(n.slots) == 1 {
		return nil
	}
	n.slots, n.bitmap = slices.Delete(n.slots, i, i+1), n.bitmap&^bit
	return n
}

func (n *node[V]) each(yield func(string, V) bool) bool {
	if n == nil {
		return true
	}
	for i := range n.slots {
		s := &n.slots[i]
		if s.below != nil && !s.below.each(yield) || s.below == nil && !yield(s.key, s.value) {
			return false
		}
	}
	return true
}
