package taxonomy

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/internal/shipped/textfile"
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

// sheetRow is a purpose of a spreadsheet, which is a whole path or a name with a parent.
type sheetRow struct {
	*node
	path             policies.Purpose // its name, parsed
	parents, further []string
}

// sheet finds the row that a parent's name or path stands for.
type sheet struct {
	byName map[policies.Purpose][]*node // by the last level
	parent map[*node]string             // the first parent, as written
	byPath map[policies.Purpose]*node
	byTail map[string][]*node // by each end of the path, such as "b/c" and "c" for "a/b/c"
}

func (t *Taxonomy) readSheet(table *textfile.Table) error {
	t.addFormat("a spreadsheet")
	columns, err := t.sheetColumns(table)
	if err != nil {
		return err
	}
	return t.eachRow(table, columns, func(row textfile.Row) error {
		n := &node{name: oneLine(row.Get(nameColumns...)), Purpose: Purpose{
			Description: oneLine(row.Get(descriptionColumns...)), LegalBasis: oneLine(row.Get(basisColumns...)),
			where: t.rowName(row),
		}}
		path, err := policies.ParsePurpose(n.name)
		err = cmp.Or(row.CheckName(nameColumns...), row.CheckName(parentColumns...), err)
		if place := row.Stray(); place > 0 {
			t.warn(n.where, "cell %d is under no column, and is left out", place)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", n.where, err)
		}
		t.rows = append(t.rows, sheetRow{n, path, t.splitList(row.Get(parentColumns...)),
			t.splitList(row.Get(furtherColumns...))})
		return nil
	})
}

// sheetColumns returns the columns to read. It warns of the others, and refuses one that misspells a missing one.
func (t *Taxonomy) sheetColumns(table *textfile.Table) (read []string, err error) {
	var missing, unread []string
	for _, names := range [][]string{nameColumns, parentColumns, furtherColumns, descriptionColumns, basisColumns} {
		if i := slices.IndexFunc(names, table.Has); i >= 0 {
			read = append(read, names[i])
		} else {
			missing = append(missing, names...)
		}
	}
	for _, column := range table.Columns {
		if column == "" || slices.ContainsFunc(read, func(name string) bool {
			return textfile.SameColumn(name, column)
		}) {
			continue
		}
		if i := slices.IndexFunc(missing, func(name string) bool { return textfile.Misspells(column, name) }); i >= 0 {
			return nil, fmt.Errorf("unknown column %q; if it means %q, call it so, and else remove it",
				column, missing[i])
		}
		unread = append(unread, column)
	}
	if len(unread) > 0 {
		t.warn(strings.TrimPrefix(t.file+": columns left out", ": "),
			"%s; those read are purpose, parent, also_under, description and legal_basis", textfile.Enumerate(unread))
	}
	return read, nil
}

// addRows links the rows of all spreadsheets, to each other and to the purposes that t has already.
func (t *Taxonomy) addRows() error {
	s := sheet{map[policies.Purpose][]*node{}, map[*node]string{}, map[policies.Purpose]*node{}, map[string][]*node{}}
	nodes, references := make([]*node, len(t.rows)), make([][]string, len(t.rows))
	named := map[policies.Purpose]bool{} // as a parent
	for _, p := range t.Purposes {
		s.add(&node{name: p.Path, Purpose: p})
	}
	for i, row := range t.rows {
		parents := slices.Clone(row.parents)
		for _, parent := range parents {
			named[normal(parent)] = true
		}
		if len(parents) > 0 && row.path.Parent() == "" {
			s.parent[row.node], parents = parents[0], parents[1:]
		}
		parents = slices.DeleteFunc(parents, func(parent string) bool {
			return endsWith(row.path.Parent(), normal(parent))
		})
		nodes[i], references[i] = row.node, append(parents, row.further...)
		s.add(row.node)
	}
	if err := t.addPrefixes(s, named); err != nil {
		return err
	}
	s.indexPaths()
	for i, n := range nodes {
		if err := s.link(n, references[i]); err != nil {
			return fmt.Errorf("%s: %w", n.where, err)
		}
	}
	return t.addNodes(nodes)
}

func (s sheet) add(n *node) {
	name := lastLevel(normal(n.name))
	s.byName[name] = append(s.byName[name], n)
}

// addPrefixes declares the prefixes of paths that have no row, and says so: the / may have been meant as part of a
// name.
func (t *Taxonomy) addPrefixes(s sheet, named map[policies.Purpose]bool) error {
	hasRow, added := map[policies.Purpose]bool{}, map[policies.Purpose]bool{}
	for _, nodes := range s.byName {
		for _, n := range nodes {
			hasRow[s.roughPath(n)] = true
		}
	}
	for _, row := range t.rows {
		top, _, isPath := strings.Cut(string(row.path), "/")
		fitsPath := func(parent string) bool { return endsWith(row.path.Parent(), normal(parent)) }
		known := hasRow[policies.Purpose(top)] || named[policies.Purpose(top)]
		if isPath && !known && len(row.parents) > 0 && !slices.ContainsFunc(row.parents, fitsPath) {
			return fmt.Errorf("%s: %q would make a purpose %q, since a / begins a level; if it is one name under "+
				"%s, write %q, and else add a row for %q", row.where, row.name, top, row.parents[0],
				strings.ReplaceAll(row.name, "/", "-"), top)
		}
		for prefix := row.path.Parent(); prefix != ""; prefix = prefix.Parent() {
			if !hasRow[prefix] && !added[prefix] {
				added[prefix] = true
				s.add(&node{name: string(prefix), Purpose: Purpose{Path: string(prefix), where: row.where}})
				t.warn(row.where, "%q makes a purpose %q, which has no row, since a / begins a level", row.name, prefix)
			}
		}
	}
	return nil
}

func (s sheet) link(n *node, further []string) (err error) {
	if reference, ok := s.parent[n]; ok {
		n.parent, err = s.find(reference, n)
		if err != nil {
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

// indexPaths lets find go straight to a parent, however many rows share its last level.
func (s sheet) indexPaths() {
	for _, nodes := range s.byName {
		for _, n := range nodes {
			path := s.roughPath(n)
			if s.byPath[path] != nil {
				continue // a repeat, which check deals with
			}
			s.byPath[path] = n
			for _, tail, more := strings.Cut(string(path), "/"); more; _, tail, more = strings.Cut(tail, "/") {
				s.byTail[tail] = append(s.byTail[tail], n)
			}
		}
	}
}

// find prefers the purpose with just this path to those whose path ends with it.
func (s sheet) find(reference string, child *node) (*node, error) {
	wanted := normal(reference)
	if n := s.byPath[wanted]; n != nil {
		return n, nil
	}
	var found *node
	for _, n := range s.byTail[string(wanted)] {
		if n != child && found != nil {
			return nil, fmt.Errorf("the parent %q could be that of %s or of %s; write its whole path",
				reference, found.where, n.where)
		}
		if n != child {
			found = n
		}
	}
	if found == nil {
		return nil, fmt.Errorf("the parent %q is not in the file; add a row for it, or correct its spelling", reference)
	}
	return found, nil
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
