// Package trie is an immutable tree of MQTT topic filters whose versions share structure.
package trie

import (
	"strings"

	"github.com/telos-mqtt/telos/policies/internal/pmap"
)

// Tree maps valid topic filters to values. The zero Tree is empty.
type Tree[V any] struct{ root *node[V] }

type node[V any] struct {
	named pmap.Map[*node[V]]
	plus  *node[V]
	here  *V // the filter that ends at this node
	rest  *V // the filter that ends with "#" below this node
}

// Get returns the value under exactly this filter, or nil.
func (t Tree[V]) Get(filter string) *V {
	n := t.root
	for more := true; n != nil; {
		if !more {
			return n.here
		}
		var level string
		level, filter, more = strings.Cut(filter, "/")
		if level == "#" {
			return n.rest
		}
		n = n.child(level)
	}
	return nil
}

// With returns t with filter set to value, or removed if value is nil.
func (t Tree[V]) With(edit pmap.Edit, filter string, value *V) Tree[V] {
	return Tree[V]{t.root.with(edit, filter, true, value)}
}

// Match appends the values whose filters match topic. A level "+" in topic
// stands for a name that no filter spells out.
func (t Tree[V]) Match(topic string, found []*V) []*V {
	if t.root == nil {
		return found
	}
	if strings.HasPrefix(topic, "$") {
		level, below, more := strings.Cut(topic, "/")
		child, _ := t.root.named.Get(level)
		return child.match(below, more, found)
	}
	return t.root.match(topic, true, found)
}

// Overlap yields every value whose filter shares a topic with filter. It may
// yield a few more: it knows nothing of "$" topics.
func (t Tree[V]) Overlap(filter string, yield func(*V) bool) { t.root.overlap(filter, true, yield) }

func (n *node[V]) child(level string) *node[V] {
	if level == "+" {
		return n.plus
	}
	child, _ := n.named.Get(level)
	return child
}

func (n *node[V]) with(edit pmap.Edit, filter string, more bool, value *V) *node[V] {
	next := n.orEmpty()
	switch level, below, deeper := strings.Cut(filter, "/"); {
	case !more:
		next.here = value
	case level == "#":
		next.rest = value
	case level == "+":
		next.plus = next.plus.with(edit, below, deeper, value)
	default:
		old := next.child(level)
		switch child := old.with(edit, below, deeper, value); child {
		case old:
		case nil:
			next.named = next.named.Without(edit, level)
		default:
			next.named = next.named.With(edit, level, child)
		}
	}
	switch next {
	case node[V]{}:
		return nil
	case n.orEmpty(): // what lies below was changed in place, so a bulk load does not copy the path each time
		return n
	}
	return new(next)
}

func (n *node[V]) orEmpty() node[V] {
	if n == nil {
		return node[V]{}
	}
	return *n
}

func (n *node[V]) match(topic string, more bool, found []*V) []*V {
	for n != nil {
		if n.rest != nil {
			found = append(found, n.rest)
		}
		if !more {
			if n.here != nil {
				found = append(found, n.here)
			}
			break
		}
		level := topic
		slash := strings.IndexByte(topic, '/')
		more = slash >= 0
		if more {
			level, topic = topic[:slash], topic[slash+1:]
		}
		if n.plus != nil {
			found = n.plus.match(topic, more, found)
		}
		n, _ = n.named.Get(level)
	}
	return found
}

func (n *node[V]) overlap(filter string, more bool, yield func(*V) bool) bool {
	if n == nil {
		return true
	}
	if n.rest != nil && !yield(n.rest) {
		return false
	}
	level, below, deeper := strings.Cut(filter, "/")
	if (!more || level == "#") && n.here != nil && !yield(n.here) {
		return false
	}
	if !more {
		return true
	}
	if level == "#" {
		below, deeper = "#", true
	}
	if !n.plus.overlap(below, deeper, yield) {
		return false
	}
	if level != "+" && level != "#" {
		return n.child(level).overlap(below, deeper, yield)
	}
	for _, child := range n.named.All {
		if !child.overlap(below, deeper, yield) {
			return false
		}
	}
	return true
}
