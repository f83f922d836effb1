package topictree

import "strings"

// Tree maps topic filters, of which topics are a special case, to values. The
// zero Tree is empty. It does no locking.
type Tree[V any] struct{ root node[V] }

type node[V any] struct {
	named      children[V]
	plus, hash *node[V]
	value      *V
}

// Get returns the value under exactly this filter, or nil.
func (t *Tree[V]) Get(filter string) *V {
	n := &t.root
	for level := range strings.SplitSeq(filter, "/") {
		n = n.child(level)
		if n == nil {
			return nil
		}
	}
	return n.value
}

// Set puts value under filter, or removes the filter if value is nil.
func (t *Tree[V]) Set(filter string, value *V) { t.root.set(filter, value) }

// Match visits the values whose filters match topic.
func (t *Tree[V]) Match(topic string, visit func(*V)) {
	if strings.HasPrefix(topic, "$") {
		level, below, more := strings.Cut(topic, "/")
		t.root.named.get(level).match(below, more, visit)
		return
	}
	t.root.match(topic, true, visit)
}

// Overlap visits the values whose filters share a topic with filter.
func (t *Tree[V]) Overlap(filter string, visit func(*V)) { t.root.overlap(filter, true, true, visit) }

// All visits every value.
func (t *Tree[V]) All(visit func(*V)) { t.root.overlap("#", true, false, visit) }

func (n *node[V]) child(level string) *node[V] {
	switch level {
	case "+":
		return n.plus
	case "#":
		return n.hash
	}
	return n.named.get(level)
}

func (n *node[V]) setChild(level string, child *node[V]) {
	switch {
	case level == "+":
		n.plus = child
	case level == "#":
		n.hash = child
	case child == nil:
		n.named.remove(level)
	default:
		n.named.add(level, child)
	}
}

func (n *node[V]) set(filter string, value *V) {
	level, below, more := strings.Cut(filter, "/")
	child := n.child(level)
	if child == nil {
		child = &node[V]{}
		n.setChild(level, child)
	}
	if more {
		child.set(below, value)
	} else {
		child.value = value
	}
	if child.value == nil && child.plus == nil && child.hash == nil && child.named.empty() {
		n.setChild(level, nil)
	}
}

func (n *node[V]) match(topic string, more bool, visit func(*V)) {
	for n != nil {
		if n.hash != nil {
			visit(n.hash.value)
		}
		if !more {
			if n.value != nil {
				visit(n.value)
			}
			return
		}
		var level string
		level, topic, more = strings.Cut(topic, "/")
		if n.plus != nil {
			n.plus.match(topic, more, visit)
		}
		n = n.named.get(level)
	}
}

// overlap is told when it is at the top, where wildcards and "$" names keep apart.
func (n *node[V]) overlap(filter string, more, top bool, visit func(*V)) {
	if n == nil {
		return
	}
	level, below, deeper := strings.Cut(filter, "/")
	if top && strings.HasPrefix(level, "$") {
		n.named.get(level).overlap(below, deeper, false, visit)
		return
	}
	if n.hash != nil {
		visit(n.hash.value)
	}
	if (!more || level == "#") && n.value != nil {
		visit(n.value)
	}
	if !more {
		return
	}
	if level == "#" {
		below, deeper = "#", true
	}
	n.plus.overlap(below, deeper, false, visit)
	if level != "+" && level != "#" {
		n.named.get(level).overlap(below, deeper, false, visit)
		return
	}
	for name, child := range n.named.all {
		if !top || !strings.HasPrefix(name, "$") {
			child.overlap(below, deeper, false, visit)
		}
	}
}
