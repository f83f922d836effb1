package taxonomy

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

// entry holds those fields of a JSON object that Fideslang or DPV's JSON-LD gives a meaning, by their names without
// namespace and in lower case.
type entry map[string]json.RawMessage

var entryFields = []string{
	"fides_key", "parent_key", "name", "description",
	"@id", "@type", "broader", "subclassof", "definition", "preflabel",
}

// readJSON reads lists of entries, bare or under "data_use" or "@graph", and entries on their own as JSON Lines
// has them.
func (t *Taxonomy) readJSON(in *textfile.JSON) error {
	usesBefore, termsBefore, count := len(t.uses), len(t.terms), 0
	take := func(e entry) error {
		count++
		return t.addEntry(e, t.place("entry", count), in.Line())
	}
	list := func() error {
		return in.Elements(func() error {
			e, err := readEntry(in, nil)
			if err != nil {
				return err
			}
			return take(e)
		})
	}
	err := in.Documents(func() error {
		if in.Peek() == '[' {
			return list()
		}
		e, err := readEntry(in, list)
		if err == nil && e["fides_key"] != nil {
			err = take(e)
		}
		return err
	})
	if err == nil && len(t.uses) == usesBefore && len(t.terms) == termsBefore {
		err = fmt.Errorf("%w, and it is not DPV's JSON-LD", errNoUses)
	}
	return err
}

// readEntry reads an object. list, if given, reads the lists of entries in it.
func readEntry(in *textfile.JSON, list func() error) (entry, error) {
	e := entry{}
	return e, in.Members(func(name string) error {
		name = strings.ToLower(localName(name))
		if list != nil && (name == fidesRoot || name == "@graph") && in.Peek() == '[' {
			return list()
		}
		if !slices.Contains(entryFields, name) {
			return in.Skip()
		}
		value, err := in.Value()
		e[name] = slices.Clone(value)
		return err
	})
}

func (t *Taxonomy) addEntry(e entry, where string, line int) error {
	if e["@id"] != nil && e["fides_key"] == nil {
		t.addLinkedTerm(e, where)
		return t.count()
	}
	use := dataUse{where: where}
	for name, into := range map[string]*string{
		"fides_key": &use.Key, "parent_key": &use.Parent, "name": &use.Name, "description": &use.Description,
	} {
		if e[name] != nil && json.Unmarshal(e[name], into) != nil {
			return fmt.Errorf("%s: %s must be a string", t.place("line", line), name)
		}
	}
	t.addFormat(fidesFormat)
	t.uses = append(t.uses, use)
	return t.count()
}

// addLinkedTerm takes a class from JSON-LD, which also describes the document itself, its authors and its examples.
func (t *Taxonomy) addLinkedTerm(e entry, where string) {
	iri := cmp.Or(linkedValues(e["@id"])...)
	tm := term{name: localName(iri), iri: iri, where: where, broader: linkedValues(e["broader"])}
	isClass := false
	for _, kind := range linkedValues(e["@type"]) {
		if name := localName(kind); name == "Class" || name == "Concept" {
			isClass = true
		} else {
			tm.types = append(tm.types, kind)
		}
	}
	if !isClass && !slices.ContainsFunc(tm.types, isDPVRoot) {
		return
	}
	if len(tm.broader) == 0 {
		tm.broader = linkedValues(e["subclassof"])
	}
	// JSON-LD has them in no order, and DPV's CSV in this one. The first gives the path.
	slices.Sort(tm.broader)
	tm.description = cmp.Or(append(linkedValues(e["definition"]), linkedValues(e["preflabel"])...)...)
	t.addFormat(dpvFormat)
	t.terms, t.listed = append(t.terms, tm), t.listed+len(tm.broader)+len(tm.types)
}

// linkedValues returns the IRIs or texts of a property of JSON-LD, which has one or a list. English comes first.
func linkedValues(property json.RawMessage) (values []string) {
	var list []json.RawMessage
	if json.Unmarshal(property, &list) != nil {
		list = []json.RawMessage{property}
	}
	for _, item := range list {
		var value struct {
			ID       string `json:"@id"`
			Text     string `json:"@value"`
			Language string `json:"@language"`
		}
		if json.Unmarshal(item, &value.Text) != nil && json.Unmarshal(item, &value) != nil {
			continue
		}
		values = append(values, cmp.Or(value.ID, value.Text))
		if last := len(values) - 1; value.Language == "en" {
			values[0], values[last] = values[last], values[0]
		}
	}
	return values
}
