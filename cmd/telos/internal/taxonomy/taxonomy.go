package taxonomy

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/internal/textfile"
	"github.com/telos-mqtt/telos/policies"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

// MaxFileBytes limits the file that Read takes.
const MaxFileBytes = 16 << 20

// Taxonomy is a hierarchy of purposes that was read from a file.
type Taxonomy struct {
	Format   string    // what the file was taken for, in words
	Purposes []Purpose // sorted by name
	Warnings []string
}

// Purpose is one declaration. Its paths keep the file's capitals, which make them easier to read.
type Purpose struct {
	Path                    string
	Description, LegalBasis string
	AlsoUnder               []string

	where string // "row 7", "line 7" or "entry 7"
}

// Read tells a file's format by its content.
func Read(data []byte) (*Taxonomy, error) {
	if len(data) > MaxFileBytes {
		return nil, fmt.Errorf("the file is larger than the limit of %d MiB", MaxFileBytes>>20)
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	if strings.TrimSpace(text) == "" {
		return nil, errors.New("the file is empty")
	}
	t := &Taxonomy{}
	if looksStructured(text) {
		err = t.readFidesDocument(text)
	} else {
		err = t.readTable([]byte(text))
	}
	if err == nil {
		err = t.check()
	}
	if err != nil {
		return nil, err
	}
	return t, nil
}

func (t *Taxonomy) readTable(data []byte) error {
	table, err := textfile.ReadTable(data, append([]string{"fides_key"}, nameColumns...)...)
	switch {
	case errors.Is(err, textfile.ErrNoHeader):
		return errors.New(`this is not W3C DPV, Fideslang or a list of purposes; a spreadsheet needs a header row with a column "purpose"`)
	case err != nil:
		return err
	case len(table.Rows) > 2*policies.MaxDeclaredPurposes:
		return fmt.Errorf("the file has %d rows; a policy holds at most %d purposes", len(table.Rows), policies.MaxDeclaredPurposes)
	case table.Has("fides_key"):
		return t.readFidesTable(table)
	case table.Has("term") && (table.Has("hasbroader") || table.Has("has_broader")):
		return t.readDPV(table)
	}
	return t.readSheet(table)
}

func (t *Taxonomy) warn(where, format string, args ...any) {
	t.Warnings = append(t.Warnings, where+": "+fmt.Sprintf(format, args...))
}

// check refuses what a policy would refuse, while the place in the file is still known.
func (t *Taxonomy) check() error {
	if len(t.Purposes) == 0 {
		return fmt.Errorf("the file, read as %s, holds no purpose", t.Format)
	}
	var declarations []policies.Declaration
	byName := map[policies.Purpose]Purpose{}
	for _, p := range t.Purposes {
		d, err := p.declaration()
		if err != nil {
			return fmt.Errorf("%s: %w", p.where, err)
		}
		first, repeated := byName[d.Name]
		switch {
		case !repeated:
			byName[d.Name], declarations = p, append(declarations, d)
		case first.Description == p.Description && first.LegalBasis == p.LegalBasis && slices.Equal(first.AlsoUnder, p.AlsoUnder):
			t.warn(p.where, "skipped, since it repeats %s", first.where)
		default:
			return fmt.Errorf("%s: purpose %q is already in %s, with other details; keep one", p.where, d.Name, first.where)
		}
	}
	hierarchy, err := policies.NewHierarchy(declarations)
	if fault, ok := errors.AsType[*policies.DeclarationError](err); ok {
		return fmt.Errorf("%s: %w", byName[fault.Purpose].where, err)
	}
	t.Purposes = nil
	for _, d := range hierarchy.Declarations() {
		if !d.Implied {
			t.Purposes = append(t.Purposes, byName[d.Name])
		}
	}
	return nil
}

func (p Purpose) declaration() (d policies.Declaration, err error) {
	if max(len(p.Description), len(p.LegalBasis)) > regopolicy.MaxTextBytes {
		return d, fmt.Errorf("a description or legal basis is longer than the limit of %d bytes", regopolicy.MaxTextBytes)
	}
	if strings.ContainsRune(p.Description, 0) {
		return d, errors.New("the description holds a NUL character")
	}
	if d.Name, err = policies.ParsePurpose(p.Path); err == nil {
		d.AlsoUnder, err = policies.ParsePurposes(p.AlsoUnder)
	}
	return d, err
}

// Rego returns a module that declares the purposes.
func (t *Taxonomy) Rego() string {
	var b strings.Builder
	fmt.Fprintf(&b, "# Imported from %s.\npackage telos.policy\n", t.Format)
	for _, p := range t.Purposes {
		var fields []string
		if p.Description != "" {
			fields = append(fields, `"description": `+literal(p.Description))
		}
		if p.LegalBasis != "" {
			fields = append(fields, `"legal_basis": `+literal(p.LegalBasis))
		}
		if len(p.AlsoUnder) > 0 {
			parents := make([]string, len(p.AlsoUnder))
			for i, parent := range p.AlsoUnder {
				parents[i] = literal(parent)
			}
			fields = append(fields, `"also_under": [`+strings.Join(parents, ", ")+"]")
		}
		body := strings.Join(fields, ",\n\t")
		if len(fields) > 1 {
			body = "\n\t" + body + ",\n"
		}
		fmt.Fprintf(&b, "\npurposes[%s] := {%s}\n", literal(p.Path), body)
	}
	return b.String()
}

// literal returns text as a Rego string, which is a JSON string without a raw byte-order mark.
func literal(text string) string {
	var b strings.Builder
	encoder := json.NewEncoder(&b)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(text) // a string always encodes
	return strings.ReplaceAll(strings.TrimSuffix(b.String(), "\n"), "\ufeff", `\ufeff`)
}

// oneLine undoes the wrapping of text in a cell, and its stray spaces.
func oneLine(text string) string { return strings.Join(strings.Fields(text), " ") }

// splitList returns the items of a cell that lists several.
func splitList(cell string) (items []string) {
	for _, item := range strings.FieldsFunc(cell, func(r rune) bool { return strings.ContainsRune(";,|\n", r) }) {
		if item = oneLine(item); item != "" {
			items = append(items, item)
		}
	}
	return items
}

func rowName(row textfile.Row) string { return fmt.Sprint("row ", row.Number) }
