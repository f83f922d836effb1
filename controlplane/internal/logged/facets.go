package logged

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
	"sort"
	"strconv"

	"github.com/telos-mqtt/telos/policies"
)

// Facets lets a search pass over a part of the log without opening it. It holds a sorted 32-bit hash of each
// client, principal, node, kind, reason and purpose in the part. Empty Facets rule nothing out.
type Facets []byte

func facet[S ~string](field string, value S) uint32 {
	return crc32.ChecksumIEEE([]byte(field + "=" + string(value)))
}

// facetsOf calls add for each facet of s. A purpose also counts for all on its path, and comes once with each
// verdict, so that "was anything delivered for it?" passes over parts in which it was only denied.
func facetsOf(s *Shape, add func(uint32)) {
	verdict := strconv.FormatBool(s.Allowed)
	add(facet("client", s.Client))
	add(facet("principal", s.Principal))
	add(facet("node", s.Node))
	add(facet("reason", s.Reason))
	add(facet("kind "+verdict, s.Kind))
	add(facet("allowed", verdict))
	for _, p := range s.Purposes() {
		add(facet("purpose "+verdict, p))
		for ; p != ""; p = p.Parent() {
			add(facet("under "+verdict, p))
		}
	}
}

// FacetsOf returns those of rows with these shapes.
func FacetsOf(shapes []Shape) Facets {
	known := map[uint32]bool{}
	var hashes []uint32
	for i := range shapes {
		facetsOf(&shapes[i], func(hash uint32) {
			if !known[hash] {
				known[hash], hashes = true, append(hashes, hash)
			}
		})
	}
	slices.Sort(hashes)
	f := make(Facets, 0, 4*len(hashes))
	for _, hash := range hashes {
		f = binary.BigEndian.AppendUint32(f, hash)
	}
	return f
}

func (f Facets) has(hash uint32) bool {
	at := func(i int) uint32 { return binary.BigEndian.Uint32(f[4*i:]) }
	i := sort.Search(len(f)/4, func(i int) bool { return at(i) >= hash })
	return len(f) == 0 || i < len(f)/4 && at(i) == hash
}

// Cover reports whether every search for rows of shape s would open the part.
func (f Facets) Cover(s *Shape) bool {
	all := true
	facetsOf(s, func(hash uint32) { all = all && f.has(hash) })
	return all
}

// Admit reports whether the part may hold a row that q selects.
func (f Facets) Admit(q *Query) bool {
	exact := map[string]string{"client": q.Client, "principal": q.Principal, "node": q.Node, "reason": q.Reason}
	for field, value := range exact {
		if value != "" && !f.has(facet(field, value)) {
			return false
		}
	}
	return slices.ContainsFunc([]bool{true, false}, func(allowed bool) bool {
		verdict := strconv.FormatBool(allowed)
		hasKind := func(kind policies.DecisionKind) bool { return f.has(facet("kind "+verdict, kind)) }
		hasUnder := func(p policies.Purpose) bool { return f.has(facet("under "+verdict, p)) }
		return (q.Allowed == nil || *q.Allowed == allowed) && f.has(facet("allowed", verdict)) &&
			(len(q.Kinds) == 0 || slices.ContainsFunc(q.Kinds, hasKind)) &&
			(q.Purpose == "" || f.has(facet("purpose "+verdict, q.Purpose))) &&
			(len(q.Under) == 0 || slices.ContainsFunc(q.Under, hasUnder))
	})
}
