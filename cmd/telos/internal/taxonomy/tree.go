package taxonomy

import (
	"fmt"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/policies"
)

// node is a purpose whose file names its parents, and not its whole path.
type node struct {
	Purpose
	name    string
	parent  *node   // gives it its path; nil at the top, or if name is a whole path
	further []*node // its other parents
}

// addNodes gives each node its path, and adds them to t.
func (t *Taxonomy) addNodes(nodes []*node) error {
	for _, n := range nodes {
		levels := []string{n.name}
		for above := n.parent; above != nil; above = above.parent {
			levels = append(levels, above.name)
			if above == n {
				return fmt.Errorf("%s: the parents form a cycle: %s", n.where, strings.Join(levels, " is under "))
			}
			if len(levels) > 2*policies.MaxPurposeLevels {
				break // too deep, as check will say, or below a cycle, as its own turn will show
			}
		}
		slices.Reverse(levels)
		n.Path = strings.Join(levels, "/")
	}
	for _, n := range nodes {
		for _, parent := range n.further {
			if parent != n.parent && !slices.Contains(n.AlsoUnder, parent.Path) {
				n.AlsoUnder = append(n.AlsoUnder, parent.Path)
			}
		}
		t.Purposes = append(t.Purposes, n.Purpose)
	}
	return nil
}
