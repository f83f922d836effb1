package policies

import (
	"fmt"
	"math"
	"strings"
)

// Nearest returns the declared purpose that p was most likely meant to be, or
// "" if none is declared.
func (h *Hierarchy) Nearest(p Purpose) Purpose {
	// A name within two edits is taken for a typing slip. If there is none, a declared prefix of p is a better hint
	// than an unrelated name that happens to share the most letters.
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
// soon as the distance cannot be below it. Nearest tries every declared purpose while a device waits for its answer,
// and a library without that early exit is many times slower there.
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
