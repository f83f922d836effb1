package trie

// Below returns the part of t under one level, which is a name or "+".
func (t Tree[V]) Below(level string) Tree[V] {
	if t.root == nil {
		return t
	}
	return Tree[V]{t.root.child(level)}
}

// Empty reports whether t holds no filter.
func (t Tree[V]) Empty() bool { return t.root == nil }

// Open reports whether t holds the filter "#".
func (t Tree[V]) Open() bool { return t.root != nil && t.root.rest != nil }

// Names returns up to most of the names of t's first levels, in no stated order, and whether those are all.
func (t Tree[V]) Names(most int) (names []string, all bool) {
	if t.root == nil {
		return nil, true
	}
	for name := range t.root.named.All {
		if len(names) == most {
			return names, false
		}
		names = append(names, name)
	}
	return names, true
}
