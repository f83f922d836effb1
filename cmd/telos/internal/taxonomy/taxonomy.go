package taxonomy

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/telos-mqtt/telos/policies"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

// Taxonomy is a hierarchy of purposes that was read from files.
type Taxonomy struct {
	Format   string    // what the files were taken for, in words
	Purposes []Purpose // sorted by name
	Warnings []string

	draft
}

// Purpose is one declaration. Its paths keep the file's capitals, which make them easier to read.
type Purpose struct {
	Path                    string
	Description, LegalBasis string
	AlsoUnder               []string

	where string // "row 7", "line 7" or "entry 7", after the file's name if there are several
}

func (t *Taxonomy) warn(where, format string, args ...any) {
	t.Warnings = append(t.Warnings, where+": "+fmt.Sprintf(format, args...))
}

// check refuses what a policy would refuse, while the place in the file is still known.
func (t *Taxonomy) check() error {
	if len(t.Purposes) == 0 {
		return fmt.Errorf("the file, read as %s, holds no purpose", t.Format)
	}
	var names []policies.Purpose
	byName := map[policies.Purpose]Purpose{}
	for _, p := range t.Purposes {
		d, err := p.declaration()
		if err != nil {
			return fmt.Errorf("%s: %w", p.where, err)
		}
		first, repeated := byName[d.Name]
		if !repeated {
			byName[d.Name], names = p, append(names, d.Name)
			continue
		}
		byName[d.Name], err = t.merge(first, p, d.Name)
		if err != nil {
			return err
		}
	}
	declarations := make([]policies.Declaration, len(names))
	for i, name := range names {
		declarations[i], _ = byName[name].declaration() // its parts have passed above
	}
	hierarchy, err := policies.NewHierarchy(declarations)
	if fault, ok := errors.AsType[*policies.DeclarationError](err); ok {
		return fmt.Errorf("%s: %w", byName[fault.Purpose].where, err)
	} else if err != nil {
		return err
	}
	t.Purposes = nil
	for _, d := range hierarchy.Declarations() {
		if !d.Implied {
			t.Purposes = append(t.Purposes, byName[d.Name])
		}
	}
	return nil
}

// merge makes one purpose of two with the same path. Two files may each add details, and word the description
// differently.
func (t *Taxonomy) merge(first, again Purpose, name policies.Purpose) (Purpose, error) {
	sameBasis, sameParents := first.LegalBasis == again.LegalBasis, slices.Equal(first.AlsoUnder, again.AlsoUnder)
	if sameBasis && sameParents && first.Description == again.Description {
		t.warn(again.where, "skipped, since it repeats %s", first.where)
		return first, nil
	}
	clash := !sameBasis && first.LegalBasis != "" && again.LegalBasis != "" ||
		!sameParents && len(first.AlsoUnder) > 0 && len(again.AlsoUnder) > 0
	if clash || first.file() == again.file() {
		return first, fmt.Errorf("%s: purpose %q is already in %s, with other details; keep one", again.where, name,
			first.where)
	}
	t.warn(again.where, "%q is also in %s; the two are taken as one purpose, and if they are not, rename one", name,
		first.where)
	first.Description, first.LegalBasis = cmp.Or(first.Description, again.Description),
		cmp.Or(first.LegalBasis, again.LegalBasis)
	if len(first.AlsoUnder) == 0 {
		first.AlsoUnder = again.AlsoUnder
	}
	return first, nil
}

func (p Purpose) file() string { return p.where[:max(strings.LastIndex(p.where, ", "), 0)] }

func (p Purpose) declaration() (d policies.Declaration, err error) {
	if max(len(p.Description), len(p.LegalBasis)) > regopolicy.MaxTextBytes {
		return d, fmt.Errorf("a description or legal basis is longer than the limit of %d bytes",
			regopolicy.MaxTextBytes)
	}
	if strings.ContainsRune(p.Description, 0) {
		return d, errors.New("the description holds a NUL character")
	}
	d.Name, err = policies.ParsePurpose(p.Path)
	if err == nil {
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

// oneLine undoes the wrapping of text in a cell, its stray spaces, and accents that are characters of their own.
func oneLine(text string) string { return strings.Join(strings.Fields(norm.NFC.String(text)), " ") }
