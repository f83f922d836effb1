package taxonomy

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/internal/textfile"
)

// readDPV reads the CSV of the Data Privacy Vocabulary or one of its
// extensions. A term's first broader term gives its path.
func (t *Taxonomy) readDPV(table *textfile.Table) error {
	t.Format = "the W3C Data Privacy Vocabulary"
	var (
		nodes   []*node
		skipped []string
		broader = map[*node][]string{}
		known   = map[string]*node{} // by term and by IRI, in lower case
	)
	for _, row := range table.Rows {
		term, parents := localName(row.Get("term")), splitList(row.Get("hasbroader", "has_broader"))
		if term == "" {
			return fmt.Errorf("%s has no term", rowName(row))
		}
		if !isDPVPurpose(row, parents) {
			skipped = append(skipped, term)
			continue
		}
		n := &node{name: term, Purpose: Purpose{Description: oneLine(cmp.Or(row.Get("definition"), row.Get("label"))), where: rowName(row)}}
		nodes, broader[n] = append(nodes, n), parents
		known[strings.ToLower(term)], known[strings.ToLower(row.Get("iri"))] = n, n
	}
	for _, n := range nodes {
		for _, reference := range broader[n] {
			parent := known[strings.ToLower(reference)]
			// An extension may reuse a term, so a full IRI is matched as such where the file has them.
			if parent == nil && (!table.Has("iri") || !strings.Contains(reference, "://")) {
				parent = known[strings.ToLower(localName(reference))]
			}
			switch {
			case isDPVRoot(reference):
			case parent == nil:
				t.warn(n.where, "%s is under %s, which is not a purpose in this file; that link is left out", n.name, localName(reference))
			case n.parent == nil:
				n.parent = parent
			default:
				n.further = append(n.further, parent)
			}
		}
	}
	if len(skipped) > 0 {
		slices.Sort(skipped)
		t.warn("not purposes, so left out", "%s", strings.Join(skipped, ", "))
	}
	return t.addNodes(nodes)
}

func isDPVPurpose(row textfile.Row, parents []string) bool {
	if strings.EqualFold(row.Get("type"), "property") || isDPVRoot(row.Get("term")) {
		return false
	}
	if types := splitList(row.Get("dpvtype", "dpv_type")); len(types) > 0 {
		return slices.ContainsFunc(types, isDPVRoot)
	}
	return len(parents) > 0
}

func isDPVRoot(reference string) bool { return strings.EqualFold(localName(reference), "Purpose") }

// localName returns "Marketing" for "https://w3id.org/dpv#Marketing" and for "dpv:Marketing".
func localName(reference string) string {
	return reference[strings.LastIndexAny(reference, "#/:")+1:]
}
