package taxonomy

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/telos-mqtt/telos/internal/textfile"
)

// fidesRoot is the key that holds data uses in YAML and JSON, and their root's row in CSV.
const fidesRoot = "data_use"

type dataUse struct {
	Key         string `json:"fides_key"   yaml:"fides_key"`
	Parent      string `json:"parent_key"  yaml:"parent_key"`
	Name        string `json:"name"        yaml:"name"`
	Description string `json:"description" yaml:"description"`

	where string
}

var structured = regexp.MustCompile(`\A\s*(\{|\[\s*[{\]])|(?m)^(data_\w+:\s*($|[#\[])|[ \t-]*fides_key: )`)

// looksStructured tells JSON and YAML from a table.
func looksStructured(text string) bool { return structured.MatchString(text) }

func (t *Taxonomy) readFidesTable(table *textfile.Table) error {
	var uses []dataUse
	for _, row := range table.Rows {
		uses = append(uses, dataUse{row.Get("fides_key"), row.Get("parent_key"), row.Get("name"), row.Get("description"), rowName(row)})
	}
	return t.addUses(uses)
}

func (t *Taxonomy) readFidesDocument(text string) error {
	read := usesInYAML
	if start := strings.TrimSpace(text); start[0] == '{' || start[0] == '[' {
		read = usesInJSON
	}
	uses, err := read(text)
	if err != nil {
		return err
	}
	if len(uses) == 0 {
		return fmt.Errorf("the file has no entries under %q; Fideslang's data uses are its purposes", fidesRoot)
	}
	return t.addUses(uses)
}

func usesInJSON(text string) ([]dataUse, error) {
	var document struct {
		Uses []dataUse `json:"data_use"`
	}
	var target any = &document
	if strings.TrimSpace(text)[0] == '[' {
		target = &document.Uses
	}
	err := json.Unmarshal([]byte(text), target)
	lineAt := func(offset int64) int { return 1 + strings.Count(text[:offset], "\n") }
	if fault, ok := errors.AsType[*json.SyntaxError](err); ok {
		return nil, fmt.Errorf("line %d: not valid JSON: %w", lineAt(fault.Offset), err)
	}
	if fault, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return nil, fmt.Errorf("line %d: %s cannot be a JSON %s", lineAt(fault.Offset), cmp.Or(fault.Field, "an entry"), fault.Value)
	}
	for i := range document.Uses {
		document.Uses[i].where = fmt.Sprint("entry ", i+1)
	}
	return document.Uses, err
}

func usesInYAML(text string) (uses []dataUse, err error) {
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return uses, nil
		} else if err != nil {
			return nil, fmt.Errorf("not valid YAML: %s", strings.TrimPrefix(err.Error(), "yaml: "))
		}
		for _, entry := range entriesOf(document.Content[0]) {
			use := dataUse{where: fmt.Sprint("line ", entry.Line)}
			if entry.Decode(&use) != nil {
				return nil, fmt.Errorf("%s: an entry must have fides_key and may have parent_key, name and description, each once and as text", use.where)
			}
			uses = append(uses, use)
		}
	}
}

// entriesOf takes a bare list, or the lists under fidesRoot.
func entriesOf(root *yaml.Node) (entries []*yaml.Node) {
	if root.Kind == yaml.SequenceNode {
		return root.Content
	}
	for i := 0; i+1 < len(root.Content); i += 2 {
		if strings.EqualFold(root.Content[i].Value, fidesRoot) {
			entries = append(entries, root.Content[i+1].Content...)
		}
	}
	return entries
}

// addUses takes each path from the dotted key, which Fideslang defines to follow the hierarchy.
func (t *Taxonomy) addUses(uses []dataUse) error {
	t.Format = "Fideslang"
	keys := map[string]bool{}
	for _, use := range uses {
		keys[strings.ToLower(oneLine(use.Key))] = true
	}
	for _, use := range uses {
		key, parent := oneLine(use.Key), oneLine(use.Parent)
		prefix := key[:max(strings.LastIndexByte(key, '.'), 0)]
		switch lower := strings.ToLower(key); {
		case key == "":
			return fmt.Errorf("%s has no fides_key", use.where)
		case lower == fidesRoot:
			continue
		case lower == "data_category" || lower == "data_subject":
			return fmt.Errorf("%s: this is Fideslang's list of %s; its data uses are its purposes", use.where, key)
		case parent != "" && !strings.EqualFold(parent, cmp.Or(prefix, fidesRoot)):
			t.warn(use.where, "%s names the parent %s, which does not fit its key; the dotted key decides", key, parent)
		case prefix != "" && !keys[strings.ToLower(prefix)]:
			t.warn(use.where, "%s is under %s, which is not in the file; it is declared without a description", key, prefix)
		}
		t.Purposes = append(t.Purposes, Purpose{
			Path: strings.ReplaceAll(key, ".", "/"), Description: cmp.Or(oneLine(use.Description), oneLine(use.Name)), where: use.where,
		})
	}
	return nil
}
