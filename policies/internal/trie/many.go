package trie

import (
	"bytes"

	"github.com/telos-mqtt/telos/policies/internal/pmap"
)

// FollowMany walks down the tree for up to pmap.Many topics together, which brings what Match will need into the
// processor's cache. It follows no "+". For each topic it sets deepest to the last value on the way, or to nil.
func (t Tree[V]) FollowMany(topics [][]byte, deepest []*V) {
	var (
		nodes        [pmap.Many]*node[V]
		maps         [pmap.Many]pmap.Map[*node[V]]
		levels, rest [pmap.Many][]byte
		ended        [pmap.Many]bool
	)
	count := copy(rest[:], topics)
	for i := range count {
		nodes[i], deepest[i] = t.root, nil
	}
	for nodes != [pmap.Many]*node[V]{} {
		for i, n := range nodes[:count] {
			maps[i] = pmap.Map[*node[V]]{}
			if n != nil && !ended[i] {
				maps[i] = n.named
			}
		}
		for i, n := range nodes[:count] {
			switch {
			case n == nil:
				continue
			case ended[i] && n.here != nil:
				deepest[i] = n.here
			case n.rest != nil:
				deepest[i] = n.rest
			}
			slash := bytes.IndexByte(rest[i], '/')
			levels[i], ended[i] = rest[i], slash < 0
			if slash >= 0 {
				levels[i], rest[i] = rest[i][:slash], rest[i][slash+1:]
			}
		}
		pmap.GetMany(maps[:count], levels[:count], nodes[:count])
	}
}
