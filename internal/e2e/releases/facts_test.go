package releases

import (
	"slices"
	"strings"
	"testing"
)

// A fact is one line about what a version offers, such as "telos reserve --allow takes a value". A later version may
// add facts and may not lose any. The exception is "X needs Y": it may drop such a fact, and may not add one to an X
// that the release had.
const needs = " needs "

// brokenFacts lists the ways in which current breaks with released.
func brokenFacts(released, current []string) (breaks []string) {
	was, is := setOf(released), setOf(current)
	for _, fact := range released {
		if !is[fact] && !strings.Contains(fact, needs) {
			breaks = append(breaks, "no longer true: "+fact)
		}
	}
	for _, fact := range current {
		subject, _, isNeed := strings.Cut(fact, needs)
		if isNeed && was[subject] && !was[fact] {
			breaks = append(breaks, "newly required: "+fact)
		}
	}
	return breaks
}

func setOf(facts []string) map[string]bool {
	set := map[string]bool{}
	for _, fact := range facts {
		set[fact] = true
	}
	return set
}

func lines(text string) []string { return strings.Split(strings.TrimSpace(text), "\n") }

func readFacts(t *testing.T, path string) []string {
	t.Helper()
	return lines(readFile(t, path))
}

func writeFacts(t *testing.T, path string, facts []string) {
	t.Helper()
	slices.Sort(facts)
	writeFile(t, path, strings.Join(slices.Compact(facts), "\n")+"\n")
}
