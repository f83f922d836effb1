package policies

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/policies/internal/pmap"
	"github.com/telos-mqtt/telos/policies/internal/trie"
)

// These bound the search, so that it costs the same however many filters there are.
const (
	mostSteps         = 256
	mostNamesCompared = 64   // under one level; among more, only likely spellings are looked up
	mostNamesGuessed  = 2048 // the same, when guessing
	mostWideGuesses   = 4    // levels of one filter at which every single edit is looked up
	mostBranches      = 8    // names tried for a "+"
	mostFlatEntries   = 1024
)

// Respellings returns the filters that filter may be a slip for, likeliest first, going by the names in reservations
// and withdrawals. They differ from it in slashes, blanks, letter case or a misspelt word. With guess they may also
// lack a level, or differ as two ids do, which is worth saying only of a filter that matches nothing.
func (s *Snapshot) Respellings(filter Filter, guess bool) []Filter {
	r := respeller{guess: guess, costs: map[Filter]slip{}}
	tree, tidied := s.index.asTree(), tidy(filter)
	r.walk(tree, nil, strings.Split(string(filter), "/"), noSlip)
	if tidied != filter {
		r.walk(tree, nil, strings.Split(string(tidied), "/"), slipOfForm)
	}
	delete(r.costs, filter)
	return slices.SortedFunc(maps.Keys(r.costs), func(a, b Filter) int {
		return cmp.Or(cmp.Compare(r.costs[a], r.costs[b]), cmp.Compare(a, b))
	})
}

// asTree makes a tree of a flat index only while that is cheap.
func (x *index) asTree() trie.Tree[entry] {
	if !x.flat {
		return x.tree
	}
	var entries []*entry
	for _, e := range x.list.All {
		if len(entries) == mostFlatEntries {
			return trie.Tree[entry]{}
		}
		entries = append(entries, e)
	}
	tree, edit := trie.Tree[entry]{}, pmap.NewEdit()
	for _, e := range entries {
		tree = tree.With(edit, string(e.filter), e)
	}
	return tree
}

type respeller struct {
	guess              bool
	steps, wideGuesses int
	costs              map[Filter]slip
}

// walk follows the levels that are left down tree. done holds those before them, as the tree spells them.
func (r *respeller) walk(tree trie.Tree[entry], done, left []string, cost slip) {
	if tree.Empty() || cost > worstSlips || r.steps == mostSteps {
		return
	}
	r.steps++
	if len(left) == 0 || left[0] == "#" {
		r.keep(slices.Concat(done, left), cost)
		return
	}
	if tree.Open() {
		r.keep(slices.Concat(done, left), cost)
	}
	level := left[0]
	follow := func(branch, spelling string, added slip) {
		r.walk(tree.Below(branch), append(slices.Clip(done), spelling), left[1:], cost+added)
	}
	follow("+", level, noSlip)
	if level == "+" {
		names, _ := tree.Names(mostBranches)
		for _, name := range names {
			follow(name, level, noSlip)
		}
		return
	}
	follow(level, level, noSlip)
	names := r.namesLike(tree, level)
	for _, near := range rank(level, names, r.guess) {
		follow(near.name, near.name, near.slip)
	}
	r.walk(tree.Below(""), append(slices.Clip(done), ""), left, cost+slipOfForm)
	for _, name := range names {
		if r.guess && !tree.Below(name).Below(level).Empty() {
			r.walk(tree.Below(name), append(slices.Clip(done), name), left, cost+slipOfID)
		}
	}
}

// namesLike returns, sorted, the first levels of tree that are worth comparing with level.
func (r *respeller) namesLike(tree trie.Tree[entry], level string) []string {
	most := mostNamesCompared
	if r.guess {
		most = mostNamesGuessed
	}
	names, all := tree.Names(most)
	if !all {
		names = caseVariants(level)
		if r.guess && r.wideGuesses < mostWideGuesses {
			r.wideGuesses++
			names = append(names, singleEdits(level)...)
		}
		names = slices.DeleteFunc(names, func(name string) bool { return tree.Below(name).Empty() })
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func (r *respeller) keep(levels []string, cost slip) {
	filter, err := ParseFilter(strings.Join(levels, "/"))
	known, seen := r.costs[filter]
	if err == nil && (!seen || cost < known) {
		r.costs[filter] = cost
	}
}
