package taxonomy

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

const dpvFormat = "the W3C Data Privacy Vocabulary"

// term is a class or property of the Data Privacy Vocabulary or one of its extensions.
type term struct {
	name, iri, description, where string
	isProperty                    bool
	types, broader                []string
}

func (t *Taxonomy) readDPVTable(table *textfile.Table) error {
	t.addFormat(dpvFormat)
	columns := []string{"term", "iri", "definition", "label", "type", "dpv_type", "has_broader"}
	return t.eachRow(table, columns, func(row textfile.Row) error {
		name := localName(row.Get("term"))
		if name == "" {
			return fmt.Errorf("%s has no term", t.rowName(row))
		}
		t.terms = append(t.terms, term{
			name: name, iri: row.Get("iri"), description: cmp.Or(row.Get("definition"), row.Get("label")),
			where:      t.rowName(row),
			isProperty: strings.EqualFold(row.Get("type"), "property"),
			types:      t.splitList(row.Get("dpv_type")), broader: t.splitList(row.Get("has_broader")),
		})
		return nil
	})
}

// vocabulary finds terms by IRI or by name, in lower case.
type vocabulary map[string]*term

func (v vocabulary) find(reference string) *term {
	if found := v[strings.ToLower(reference)]; found != nil {
		return found
	}
	// An extension may reuse a name, so a full IRI is matched as such where the file has them.
	found := v[strings.ToLower(localName(reference))]
	if found != nil && strings.Contains(found.iri, "://") && strings.Contains(reference, "://") {
		return nil
	}
	return found
}

// addTerms links the terms of all files. A term's first broader term gives its path.
func (t *Taxonomy) addTerms() error {
	known, terms := t.indexTerms()
	var (
		nodes   []*node
		skipped []string
		nodeOf  = map[*term]*node{}
	)
	isPurpose := purposesAmong(terms, known)
	for _, tm := range terms {
		if !isPurpose[tm] {
			skipped = append(skipped, tm.name)
			continue
		}
		nodeOf[tm] = &node{name: tm.name, Purpose: Purpose{Description: oneLine(tm.description), where: tm.where}}
		nodes = append(nodes, nodeOf[tm])
	}
	terms = slices.DeleteFunc(terms, func(tm *term) bool { return !isPurpose[tm] })
	for _, tm := range terms {
		for _, reference := range tm.broader {
			switch n, parent := nodeOf[tm], nodeOf[known.find(reference)]; {
			case isDPVRoot(reference):
			case parent == nil:
				t.warn(n.where, "%s is under %s, which is not a purpose in %s; that link is left out", n.name,
					localName(reference), t.theFiles())
			case n.parent == nil:
				n.parent = parent
			default:
				n.further = append(n.further, parent)
			}
		}
	}
	t.partNamesakes(terms, nodeOf)
	if len(skipped) > 0 {
		slices.Sort(skipped)
		t.warn("not purposes, so left out", "%s", textfile.Enumerate(skipped))
	}
	return t.addNodes(nodes)
}

// indexTerms puts the core's terms first, and takes a term once that several files hold, as dpv.csv and its modules do.
func (t *Taxonomy) indexTerms() (known vocabulary, terms []*term) {
	known = vocabulary{}
	for _, core := range []bool{true, false} {
		for i := range t.terms {
			tm := &t.terms[i]
			if (extensionOf(tm.iri) == "") != core {
				continue
			}
			iri, name := strings.ToLower(tm.iri), strings.ToLower(tm.name)
			if first := known[iri]; first != nil && iri != "" {
				if first.description != tm.description || !slices.Equal(first.broader, tm.broader) {
					t.warn(tm.where, "%s is skipped, since %s has it already, with other details", tm.name, first.where)
				}
				continue
			}
			known[iri], known[name], terms = tm, cmp.Or(known[name], tm), append(terms, tm)
		}
	}
	return known, terms
}

// purposesAmong takes the terms whose type is Purpose, and those without a type that are under one or under the root.
// In a file that gives no types at all, it takes every class that is under anything.
func purposesAmong(terms []*term, known vocabulary) map[*term]bool {
	typed := slices.ContainsFunc(terms, func(tm *term) bool { return len(tm.types) > 0 })
	var found []*term
	untypedBelow := map[*term][]*term{}
	for _, tm := range terms {
		switch untyped := len(tm.types) == 0; {
		case tm.isProperty || isDPVRoot(tm.name):
		case slices.ContainsFunc(tm.types, isDPVRoot), untyped && slices.ContainsFunc(tm.broader, isDPVRoot),
			!typed && len(tm.broader) > 0:
			found = append(found, tm)
		case untyped:
			for _, reference := range tm.broader {
				untypedBelow[known.find(reference)] = append(untypedBelow[known.find(reference)], tm)
			}
		}
	}
	isPurpose := map[*term]bool{}
	for i := 0; i < len(found); i++ {
		if !isPurpose[found[i]] {
			isPurpose[found[i]], found = true, append(found, untypedBelow[found[i]]...)
		}
	}
	return isPurpose
}

// partNamesakes renames a term that would get the path of another vocabulary's. To merge the two would make consent to
// one count for the other. The first keeps its name, so that adding a file changes no path.
func (t *Taxonomy) partNamesakes(terms []*term, nodeOf map[*term]*node) {
	type place struct {
		parent *node
		name   string
	}
	taken := map[place]*term{}
	for _, tm := range terms {
		n := nodeOf[tm]
		at := place{n.parent, strings.ToLower(n.name)}
		switch first := taken[at]; {
		case first == nil:
			taken[at] = tm
		case extensionOf(tm.iri) != extensionOf(first.iri):
			n.name += "-" + extensionOf(tm.iri)
			t.warn(n.where, "%s is named %s, since %s has another purpose of that name in the same place",
				tm.name, n.name,
				first.where)
		}
	}
}

// extensionOf returns "health" for "https://w3id.org/dpv/sector/health#Triage" and for "health:Triage", and "" for
// the core.
func extensionOf(iri string) string {
	namespace := strings.TrimRight(strings.TrimSuffix(iri, localName(iri)), "#/:")
	name := localName(strings.TrimSuffix(strings.TrimSuffix(namespace, "/owl"), "-owl"))
	if name == "dpv" {
		return ""
	}
	return name
}

func isDPVRoot(reference string) bool { return strings.EqualFold(localName(reference), "Purpose") }

// localName returns "Marketing" for "https://w3id.org/dpv#Marketing" and for "dpv:Marketing".
func localName(reference string) string {
	return reference[strings.LastIndexAny(reference, "#/:")+1:]
}
