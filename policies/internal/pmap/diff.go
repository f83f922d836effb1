package pmap

import "math/bits"

// Diff yields the values of each key that a and b map differently, with the zero value where one lacks the key. It
// skips all that the two share, so it costs the changes between them and not their size. It returns false if yield did.
func Diff[V comparable](a, b Map[V], yield func(inA, inB V) bool) bool {
	return differ[V]{a, b, yield}.nodes(a.root, b.root)
}

type differ[V comparable] struct {
	a, b  Map[V]
	yield func(inA, inB V) bool
}

func (d differ[V]) nodes(a, b *node[V]) bool {
	if a == b {
		return true
	}
	if a == nil || b == nil || a.bitmap == 0 {
		return d.keyByKey(a, b)
	}
	for left := a.bitmap | b.bitmap; left != 0; left &= left - 1 {
		bit := left & -left
		if !d.slots(a.at(bit), b.at(bit)) {
			return false
		}
	}
	return true
}

// at returns the slot that bit marks, as a list of one or none.
func (n *node[V]) at(bit uint32) []slot[V] {
	i := bits.OnesCount32(n.bitmap & (bit - 1))
	return n.slots[i : i+bits.OnesCount32(n.bitmap&bit)]
}

func (d differ[V]) slots(a, b []slot[V]) bool {
	switch both := len(a) == 1 && len(b) == 1; {
	case both && a[0] == b[0]:
		return true
	case both && a[0].below != nil && b[0].below != nil:
		return d.nodes(a[0].below, b[0].below)
	}
	return d.keyByKey(&node[V]{slots: a}, &node[V]{slots: b})
}

func (d differ[V]) keyByKey(a, b *node[V]) bool {
	return a.each(func(key string, inA V) bool {
		inB, _ := d.b.Get(key)
		return inA == inB || d.yield(inA, inB)
	}) && b.each(func(key string, inB V) bool {
		none, both := d.a.Get(key)
		return both || d.yield(none, inB)
	})
}
