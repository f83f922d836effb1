package spill

import (
	"cmp"
	"errors"
	"io"
	"slices"
	"strings"
)

// source gives entries in order, each key once, and then io.EOF.
type source interface{ read() (Entry, error) }

type sliceSource struct{ entries []Entry }

func (s *sliceSource) read() (e Entry, err error) {
	if len(s.entries) == 0 {
		return e, io.EOF
	}
	e, s.entries = s.entries[0], s.entries[1:]
	return e, nil
}

// merger reads several sources as one.
type merger struct {
	heads []head // the least key last
	err   error
}

// head is a source with the entry that it gave last.
type head struct {
	Entry
	from source
}

func newMerger(sources ...source) *merger {
	m := &merger{}
	for _, from := range sources {
		m.advance(from)
	}
	return m
}

func (m *merger) advance(from source) {
	e, err := from.read()
	if err == nil {
		at, _ := slices.BinarySearchFunc(m.heads, e.Key, func(h head, key string) int {
			return strings.Compare(key, h.Key)
		})
		m.heads = slices.Insert(m.heads, at, head{e, from})
	} else if !errors.Is(err, io.EOF) {
		m.err = cmp.Or(m.err, err)
	}
}

func (m *merger) peek() (key string, some bool) {
	if len(m.heads) == 0 {
		return "", false
	}
	return m.heads[len(m.heads)-1].Key, true
}

// next returns the least key, with what all sources have of it.
func (m *merger) next() Entry {
	e := m.pop()
	for key, some := m.peek(); some && key == e.Key; key, some = m.peek() {
		e.Add(m.pop().Tally)
	}
	return e
}

func (m *merger) pop() Entry {
	least := m.heads[len(m.heads)-1]
	m.heads = m.heads[:len(m.heads)-1]
	m.advance(least.from)
	return least.Entry
}
