package taxonomy

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

const fidesFormat = "Fideslang"

// fidesRoot is the key that holds data uses in YAML and JSON, and their root's row in CSV.
const fidesRoot = "data_use"

type dataUse struct {
	Key         string `yaml:"fides_key"`
	Parent      string `yaml:"parent_key"`
	Name        string `yaml:"name"`
	Description string `yaml:"description"`

	where string
}

var (
	looksLikeYAML = regexp.MustCompile(`(?m)^(data_\w+:\s*($|[#\[])|[ \t-]*fides_key: )`)
	errNoUses     = fmt.Errorf("the file has no entries under %q, which are Fideslang's purposes", fidesRoot)
)

func (t *Taxonomy) readFidesTable(table *textfile.Table) error {
	t.addFormat(fidesFormat)
	return t.eachRow(table, []string{"fides_key", "parent_key", "name", "description"}, func(row textfile.Row) error {
		if err := row.CheckName("fides_key"); err != nil {
			return fmt.Errorf("%s: %w", t.rowName(row), err)
		}
		t.uses = append(t.uses, dataUse{row.Get("fides_key"), row.Get("parent_key"), row.Get("name"),
			row.Get("description"), t.rowName(row)})
		return nil
	})
}

func (t *Taxonomy) readYAML(file *textfile.File) error {
	t.addFormat(fidesFormat)
	text, err := wholeYAML(file)
	if err != nil {
		return err
	}
	before := len(t.uses)
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); err == nil; {
		var document yaml.Node
		err = decoder.Decode(&document)
		switch {
		case err == nil:
			err = t.addYAMLEntries(entriesOf(document.Content[0]))
		case errors.Is(err, io.EOF) && len(t.uses) == before:
			return errNoUses
		case errors.Is(err, io.EOF):
			return nil
		case bytes.Contains(text, []byte("\n\t")):
			err = fmt.Errorf("not valid YAML: %s; indent with spaces, not tabs",
				strings.TrimPrefix(err.Error(), "yaml: "))
		default:
			err = fmt.Errorf("not valid YAML: %s", strings.TrimPrefix(err.Error(), "yaml: "))
		}
	}
	return err
}

// wholeYAML bounds the tree that the YAML library will build, by counting the marks that can begin a value.
func wholeYAML(file *textfile.File) ([]byte, error) {
	const mostMarks = 500_000
	stream, err := file.Text()
	if err != nil {
		return nil, err
	}
	text, err := io.ReadAll(stream)
	marks := 0
	for _, mark := range []byte(",:-?[{") {
		marks += bytes.Count(text, []byte{mark})
	}
	if marks > mostMarks {
		return nil, fmt.Errorf("the YAML has more than the limit of %d values; use CSV or JSON", mostMarks)
	}
	// Text that is copied from a web page has no-break spaces, which YAML does not take for spaces.
	return bytes.ReplaceAll(text, []byte("\u00a0"), []byte(" ")), err
}

func (t *Taxonomy) addYAMLEntries(entries []*yaml.Node) error {
	for _, entry := range entries {
		use := dataUse{where: t.place("line", entry.Line)}
		if entry.Decode(&use) != nil {
			return fmt.Errorf("%s: an entry must have fides_key and may have parent_key, name and description, each "+
				"once and as text", use.where)
		}
		t.uses = append(t.uses, use)
		if err := t.count(); err != nil {
			return err
		}
	}
	return nil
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
func (t *Taxonomy) addUses() error {
	keys := map[string]bool{}
	for _, use := range t.uses {
		keys[strings.ToLower(oneLine(use.Key))] = true
	}
	for _, use := range t.uses {
		key, parent := oneLine(use.Key), oneLine(use.Parent)
		prefix := key[:max(strings.LastIndexByte(key, '.'), 0)]
		switch lower := strings.ToLower(key); {
		case key == "":
			return fmt.Errorf("%s has no fides_key", use.where)
		case lower == fidesRoot:
			continue
		case lower == "data_category" || lower == "data_subject":
			return fmt.Errorf("%s: this is Fideslang's list of %s; its data uses are its purposes", use.where, key)
		case strings.Contains(key, "/"):
			t.warn(use.where, "the / in %s begins a level, as a dot does", key)
		case parent != "" && !strings.EqualFold(parent, cmp.Or(prefix, fidesRoot)):
			t.warn(use.where, "%s names the parent %s, which does not fit its key; the dotted key decides", key, parent)
		case prefix != "" && !keys[strings.ToLower(prefix)]:
			t.warn(use.where, "%s is under %s, which is not in the file; it is declared without a description",
				key, prefix)
		}
		t.Purposes = append(t.Purposes, Purpose{
			Path: strings.ReplaceAll(key, ".", "/"), Description: cmp.Or(oneLine(use.Description), oneLine(use.Name)),
			where: use.where,
		})
	}
	return nil
}
