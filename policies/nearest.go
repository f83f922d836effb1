package policies

import (
	"fmt"
	"math"
	"strings"
)

// Nearest returns the declared purpose that p was most likely meant to be, or
// "" if none is declared.
func (h *Hierarchy) Nearest(p Purpose) Purpose {
	// A near miss is a typing slip. Failing one, a declared prefix says more
	// than whichever unrelated name happens to share the most letters.
	const slip = 2
	var (
		nearest Purpose
		least   = math.MaxInt
	)
	for _, name := range h.names {
		d := editDistance(p, name, least)
		if strings.HasSuffix(string(name), "/"+string(p)) {
			d = min(d, slip)
		}
		if d < least {
			nearest, least = name, d
		}
	}
	for prefix := p.Parent(); least > slip && prefix != ""; prefix = prefix.Parent() {
		if h.Declares(prefix) {
			return prefix
		}
	}
	return nearest
}

func (h *Hierarchy) suggest(p Purpose) string {
	if nearest := h.Nearest(p); nearest != "" {
		return fmt.Sprintf("; the nearest declared purpose is %s", quote(nearest))
	}
	return ""
}

// editDistance is Levenshtein's over bytes. It gives up, returning bound, as
// soon as the distance cannot be below it.
func editDistance(a, b Purpose, bound int) int {
	if max(len(a)-len(b), len(b)-len(a)) >= bound {
		return bound
	}
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		least := row[0]
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
			least = min(least, row[j+1])
		}
		if least >= bound {
			return bound
		}
	}
	return row[len(b)]
}
