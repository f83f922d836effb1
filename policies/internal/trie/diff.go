package trie

import "github.com/telos-mqtt/telos/policies/internal/pmap"

// Diff yields the values of each filter that a and b map differently, with nil where one lacks the filter. It skips
// all that the two share. It returns false if yield did.
func Diff[V any](a, b Tree[V], yield func(inA, inB *V) bool) bool { return diff(a.root, b.root, yield) }

func diff[V any](a, b *node[V], yield func(inA, inB *V) bool) bool {
	if a == b {
		return true
	}
	x, y := a.orEmpty(), b.orEmpty()
	return (x.here == y.here || yield(x.here, y.here)) && (x.rest == y.rest || yield(x.rest, y.rest)) &&
		diff(x.plus, y.plus, yield) &&
		pmap.Diff(x.named, y.named, func(a, b *node[V]) bool { return diff(a, b, yield) })
}
