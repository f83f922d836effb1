package taxonomy

import (
	"fmt"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/internal/textfile"
	"github.com/telos-mqtt/telos/policies"
)

// The names that each column of a spreadsheet may go by, the preferred one first.
var (
	nameColumns        = []string{"purpose", "purposes", "path", "purpose_name", "name", "term"}
	parentColumns      = []string{"parent", "parents", "parent_purpose", "broader"}
	furtherColumns     = []string{"also_under"}
	descriptionColumns = []string{"description", "definition"}
	basisColumns       = []string{"legal_basis", "lawful_basis"}
)

// sheet finds the row that a parent's name or path stands for.
type sheet struct {
	byName map[policies.Purpose][]*node // by the last level
	parent map[*node]string             // the first parent, as written
}

// readSheet reads a row for each purpose, which is a whole path or a name with a parent.
func (t *Taxonomy) readSheet(table *textfile.Table) error {
	t.Format = "a spreadsheet"
	t.warnOfUnreadColumns(table)
	s := sheet{map[policies.Purpose][]*node{}, map[*node]string{}}
	var nodes []*node
	references := map[*node][]string{}
	for _, row := range table.Rows {
		n := &node{name: oneLine(row.Get(nameColumns...)), Purpose: Purpose{
			Description: oneLine(row.Get(descriptionColumns...)), LegalBasis: oneLine(row.Get(basisColumns...)), where: rowName(row),
		}}
		name, err := policies.ParsePurpose(n.name)
		if err != nil {
			return fmt.Errorf("%s: %w", n.where, err)
		}
		parents := splitList(row.Get(parentColumns...))
		if len(parents) > 0 && name.Parent() == "" {
			s.parent[n], parents = parents[0], parents[1:]
		}
		parents = slices.DeleteFunc(parents, func(parent string) bool { return endsWith(name.Parent(), normal(parent)) })
		references[n] = append(parents, splitList(row.Get(furtherColumns...))...)
		nodes, s.byName[lastLevel(name)] = append(nodes, n), append(s.byName[lastLevel(name)], n)
	}
	s.addPrefixes(nodes)
	for _, n := range nodes {
		if err := s.link(n, references[n]); err != nil {
			return fmt.Errorf("%s: %w", n.where, err)
		}
	}
	return t.addNodes(nodes)
}

func (t *Taxonomy) warnOfUnreadColumns(table *textfile.Table) {
	unread := slices.DeleteFunc(slices.Clone(table.Columns), func(column string) bool { return column == "" })
	for _, names := range [][]string{nameColumns, parentColumns, furtherColumns, descriptionColumns, basisColumns} {
		if i := slices.IndexFunc(names, table.Has); i >= 0 {
			unread = slices.DeleteFunc(unread, func(column string) bool { return column == names[i] })
		}
	}
	if len(unread) > 0 {
		t.warn("columns left out", "%s; those read are purpose, parent, also_under, description and legal_basis", strings.Join(unread, ", "))
	}
}

// addPrefixes lets a parent be one that is declared only as the prefix of a path.
func (s sheet) addPrefixes(nodes []*node) {
	for _, n := range nodes {
		for prefix := normal(n.name).Parent(); prefix != ""; prefix = prefix.Parent() {
			if !slices.ContainsFunc(s.byName[lastLevel(prefix)], func(other *node) bool { return s.roughPath(other) == prefix }) {
				implied := &node{name: string(prefix), Purpose: Purpose{Path: string(prefix), where: n.where}}
				s.byName[lastLevel(prefix)] = append(s.byName[lastLevel(prefix)], implied)
			}
		}
	}
}

func (s sheet) link(n *node, further []string) (err error) {
	if reference, ok := s.parent[n]; ok {
		if n.parent, err = s.find(reference, n); err != nil {
			return err
		}
	}
	for _, reference := range further {
		parent, err := s.find(reference, n)
		if err != nil {
			return err
		}
		n.further = append(n.further, parent)
	}
	return nil
}

// find prefers the purpose with just this path to those whose path ends with it.
func (s sheet) find(reference string, child *node) (*node, error) {
	wanted := normal(reference)
	var found []*node
	for _, n := range s.byName[lastLevel(wanted)] {
		path := s.roughPath(n)
		if path == wanted {
			return n, nil
		}
		if n != child && endsWith(path, wanted) && (len(found) != 1 || s.roughPath(found[0]) != path) {
			if found = append(found, n); len(found) > 1 {
				return nil, fmt.Errorf("the parent %q could be that of %s or of %s; write its whole path", reference, found[0].where, n.where)
			}
		}
	}
	if len(found) == 0 {
		return nil, fmt.Errorf("the parent %q is not in the file; add a row for it, or correct its spelling", reference)
	}
	return found[0], nil
}

// roughPath is as much of n's path as is plain before parents are linked: it
// goes up for as long as a parent's name is that of one row alone.
func (s sheet) roughPath(n *node) policies.Purpose {
	path := normal(n.name)
	for range policies.MaxPurposeLevels {
		reference, ok := s.parent[n]
		if !ok {
			break
		}
		above := s.byName[lastLevel(normal(reference))]
		if len(above) != 1 {
			return normal(reference) + "/" + path
		}
		n = above[0]
		path = normal(n.name) + "/" + path
	}
	return path
}

// normal returns "" for what is no purpose, which then matches no row.
func normal(text string) policies.Purpose {
	p, _ := policies.ParsePurpose(text)
	return p
}

func lastLevel(p policies.Purpose) policies.Purpose {
	return p[strings.LastIndexByte(string(p), '/')+1:]
}

func endsWith(path, tail policies.Purpose) bool {
	return tail != "" && strings.HasSuffix("/"+string(path), "/"+string(tail))
}
