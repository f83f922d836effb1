package topictree

import "strings"

// children are the named nodes below one node. Most nodes have one at most,
// and a map for that would take five times the room of the node itself.
type children[V any] struct {
	name string // of only
	only *node[V]
	many map[string]*node[V] // nil, or at least two while only is nil
}

func (c *children[V]) get(name string) *node[V] {
	if c.only != nil && c.name == name {
		return c.only
	}
	return c.many[name]
}

// add copies name, which would otherwise keep the whole of a removed topic in memory.
func (c *children[V]) add(name string, child *node[V]) {
	name = strings.Clone(name)
	switch {
	case c.many != nil:
		c.many[name] = child
	case c.only != nil:
		*c = children[V]{many: map[string]*node[V]{c.name: c.only, name: child}}
	default:
		c.name, c.only = name, child
	}
}

// remove must be given a name that c holds.
func (c *children[V]) remove(name string) {
	delete(c.many, name)
	if len(c.many) > 1 {
		return
	}
	var left children[V]
	for name, child := range c.many {
		left.name, left.only = name, child
	}
	*c = left
}

func (c *children[V]) empty() bool { return c.only == nil && c.many == nil }

func (c *children[V]) all(yield func(string, *node[V]) bool) {
	if c.only != nil {
		yield(c.name, c.only)
	}
	for name, child := range c.many {
		if !yield(name, child) {
			return
		}
	}
}
