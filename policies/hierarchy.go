package policies

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Limits on a hierarchy.
const (
	MaxDeclaredPurposes = 10_000
	MaxFurtherParents   = 1_000 // also_under entries in all
)

// Declaration is what a policy says about one purpose.
type Declaration struct {
	Name        Purpose   `json:"name"`
	Description string    `json:"description,omitempty"`
	LegalBasis  string    `json:"legal_basis,omitempty"`
	AlsoUnder   []Purpose `json:"also_under,omitempty"`
	// Implied marks a purpose that is declared only as another's prefix.
	Implied bool `json:"implied,omitempty"`
}

// Parents returns the purposes directly above d: its prefix, then AlsoUnder.
func (d Declaration) Parents() []Purpose {
	if prefix := d.Name.Parent(); prefix != "" {
		return append([]Purpose{prefix}, d.AlsoUnder...)
	}
	return d.AlsoUnder
}

// DeclarationError names the declaration that makes a hierarchy impossible.
type DeclarationError struct {
	Purpose Purpose
	Problem string
}

func (e *DeclarationError) Error() string {
	return fmt.Sprintf("purpose %s %s", quote(e.Purpose), e.Problem)
}

// Hierarchy is the immutable graph of declared purposes. The zero Hierarchy declares none.
type Hierarchy struct {
	declared map[Purpose]Declaration
	names    []Purpose
	grafted  []Purpose // those of names that have further parents
	// grafts[p] are the purposes that are under p through also_under, and not through their own path.
	// With them, "is under p" is a handful of prefix tests.
	grafts map[Purpose][]Purpose
}

// NewHierarchy declares each purpose and its prefixes. A repeat, an unknown
// parent, a cycle or a passed limit gives a *DeclarationError.
func NewHierarchy(declarations []Declaration) (*Hierarchy, error) {
	h := &Hierarchy{declared: map[Purpose]Declaration{}, grafts: map[Purpose][]Purpose{}}
	further := 0
	for _, d := range declarations {
		if err := h.declare(d); err != nil {
			return nil, err
		}
		further += len(d.AlsoUnder)
		if further > MaxFurtherParents {
			return nil, &DeclarationError{
				d.Name, fmt.Sprintf("passes the limit of %d also_under entries in a policy", MaxFurtherParents),
			}
		}
	}
	h.names = slices.Sorted(maps.Keys(h.declared))
	for _, name := range h.names {
		if err := h.graft(h.declared[name]); err != nil {
			return nil, err
		}
	}
	return h, nil
}

func (h *Hierarchy) declare(d Declaration) error {
	if d.Name == AnyPurpose || d.Name == "" {
		return &DeclarationError{d.Name, "cannot be declared"}
	}
	if old, ok := h.declared[d.Name]; ok && !old.Implied {
		return &DeclarationError{d.Name, "is declared twice; purposes are compared without case"}
	}
	h.declared[d.Name] = d
	for p := d.Name.Parent(); p != "" && !h.Declares(p); p = p.Parent() {
		h.declared[p] = Declaration{Name: p, Implied: true}
	}
	if len(h.declared) > MaxDeclaredPurposes {
		return &DeclarationError{
			d.Name, fmt.Sprintf("passes the limit of %d purposes in a policy", MaxDeclaredPurposes),
		}
	}
	return nil
}

func (h *Hierarchy) graft(d Declaration) error {
	if len(d.AlsoUnder) == 0 {
		return nil
	}
	h.grafted = append(h.grafted, d.Name)
	for _, parent := range d.AlsoUnder {
		if !h.Declares(parent) {
			return &DeclarationError{
				d.Name, fmt.Sprintf("is also under %s, which is not declared%s", quote(parent), h.suggest(parent)),
			}
		}
	}
	reachedFrom := h.climb(d.Name)
	if _, cyclic := reachedFrom[d.Name]; cyclic {
		path := []string{string(d.Name)}
		for p := reachedFrom[d.Name]; p != d.Name; p = reachedFrom[p] {
			path = append(path, string(p))
		}
		slices.Reverse(path)
		return &DeclarationError{
			d.Name, fmt.Sprintf("is in a cycle: %s is under %s", d.Name, strings.Join(path, ", which is under ")),
		}
	}
	for ancestor := range reachedFrom {
		if !d.Name.within(ancestor) {
			h.grafts[ancestor] = append(h.grafts[ancestor], d.Name)
		}
	}
	return nil
}

// climb maps each ancestor of p to the child it was first reached from.
func (h *Hierarchy) climb(p Purpose) map[Purpose]Purpose {
	reachedFrom := map[Purpose]Purpose{}
	for queue := []Purpose{p}; len(queue) > 0; queue = queue[1:] {
		child := Declaration{Name: queue[0], AlsoUnder: h.declared[queue[0]].AlsoUnder}
		for _, parent := range child.Parents() {
			if _, seen := reachedFrom[parent]; !seen {
				reachedFrom[parent], queue = child.Name, append(queue, parent)
			}
		}
	}
	return reachedFrom
}

// Declares reports whether p is declared, in its own right or as a prefix.
func (h *Hierarchy) Declares(p Purpose) bool {
	_, ok := h.declared[p]
	return ok
}

// Lookup returns the declaration of p.
func (h *Hierarchy) Lookup(p Purpose) (Declaration, bool) {
	d, ok := h.declared[p]
	return d, ok
}

// Declarations returns every declared purpose, sorted by name.
func (h *Hierarchy) Declarations() []Declaration {
	all := make([]Declaration, len(h.names))
	for i, name := range h.names {
		all[i] = h.declared[name]
	}
	return all
}

// WithFurtherParents returns the purposes that are also under another, sorted.
func (h *Hierarchy) WithFurtherParents() []Purpose { return slices.Clone(h.grafted) }

// Under reports whether p is root or one of its descendants.
func (h *Hierarchy) Under(p, root Purpose) bool {
	return p.within(root) || p.withinAny(h.grafts[root])
}

// Ancestors returns the purposes above p, sorted, without "*". p need not be declared.
func (h *Hierarchy) Ancestors(p Purpose) []Purpose {
	return slices.Sorted(maps.Keys(h.climb(p)))
}

// Covers returns the declared purposes that t allows, wholly or in part, sorted.
func (h *Hierarchy) Covers(t Terms) []Purpose {
	consent := Consent{Reserved: true, Allow: h.expand(nil, t.Allow), Prohibit: h.expand(nil, t.Prohibit)}
	covered := map[Purpose]bool{}
	for _, p := range slices.Concat(h.names, t.Allow) {
		if !covered[p] && consent.Decide(p).Allowed {
			covered[p] = true
			for ancestor := range h.climb(p) {
				covered[ancestor] = true
			}
		}
	}
	return slices.DeleteFunc(append([]Purpose{}, h.names...), func(p Purpose) bool { return !covered[p] })
}

// expand appends purposes and their grafts: the roots of all that is under them.
func (h *Hierarchy) expand(roots, purposes []Purpose) []Purpose {
	roots = append(roots, purposes...)
	if len(h.grafts) > 0 {
		for _, p := range purposes {
			roots = append(roots, h.grafts[p]...)
		}
	}
	return roots
}

// expandUp appends purposes and the further parents above them: each ancestor
// of one of purposes is a prefix of one of the results.
func (h *Hierarchy) expandUp(leaves, purposes []Purpose) []Purpose {
	start := len(leaves)
	leaves = append(leaves, purposes...)
	for i := start; i < len(leaves) && len(h.grafts) > 0; i++ {
		for p := leaves[i]; p != ""; p = p.Parent() {
			for _, parent := range h.declared[p].AlsoUnder {
				if !slices.Contains(leaves[start:], parent) {
					leaves = append(leaves, parent)
				}
			}
		}
	}
	return leaves
}
