package meant

import (
	"slices"
	"strconv"
	"strings"

	"github.com/telos-mqtt/telos/policies"
)

// Branches returns p, and then the purposes that the policy puts under it although their paths begin otherwise.
func Branches(h *policies.Hierarchy, p policies.Purpose) []policies.Purpose {
	return append([]policies.Purpose{p}, grafts(h, func(other policies.Purpose) bool {
		return other != p &&
			h.Under(other, p)
	})...)
}

// grafts returns the purposes with a further parent that fit.
func grafts(h *policies.Hierarchy, fits func(policies.Purpose) bool) (found []policies.Purpose) {
	for _, p := range h.WithFurtherParents() {
		if fits(p) {
			found = append(found, p)
		}
	}
	return found
}

// Common returns purposes that are, with all under them, just what two lists both cover.
func Common(h *policies.Hierarchy, a, b []policies.Purpose) []policies.Purpose {
	inBoth := func(p policies.Purpose) bool { return Covers(h, a, p) && Covers(h, b, p) }
	named := slices.DeleteFunc(slices.Concat(a, b), func(p policies.Purpose) bool { return !inBoth(p) })
	slices.Sort(named)
	named = slices.Compact(named)
	return append(named, grafts(h, func(p policies.Purpose) bool { return inBoth(p) && !Covers(h, named, p) })...)
}

// Covers reports whether p is one of roots or under one.
func Covers(h *policies.Hierarchy, roots []policies.Purpose, p policies.Purpose) bool {
	return slices.ContainsFunc(roots, func(root policies.Purpose) bool { return h.Under(p, root) })
}

func quoted(purposes []policies.Purpose) string {
	names := make([]string, len(purposes))
	for i, p := range purposes {
		names[i] = strconv.Quote(string(p))
	}
	return strings.Join(names, ", ")
}
