package taxonomy

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/internal/shipped/textfile"
	"github.com/telos-mqtt/telos/policies"
)

// Limits on what Read takes.
const (
	MaxFileBytes = 16 << 20
	// These are for all files together.
	maxEntries   = 2 * policies.MaxDeclaredPurposes // rows that are no purposes count too
	maxListed    = 10 * maxEntries                  // parents and types
	maxTextBytes = 64 << 20                         // of rows, which a workbook unpacks to
)

// File is one file to read.
type File struct {
	Name    string
	Content io.Reader
}

// draft is what the files hold, until all are read and parents can be looked up.
type draft struct {
	terms []term
	uses  []dataUse
	rows  []sheetRow

	formats                    []string
	file                       string // the one being read, if there are several
	entries, listed, textBytes int
}

// Read makes one hierarchy of files, whose formats it tells by their content. A parent may be in another file.
func Read(files []File, options textfile.Options) (*Taxonomy, error) {
	t := &Taxonomy{}
	for _, file := range files {
		if len(files) > 1 {
			t.file = file.Name
		}
		if err := t.readFile(file.Content, options); err != nil {
			return nil, t.inFile(file.Name, err)
		}
	}
	t.Format = strings.Join(t.formats, " and ")
	// Spreadsheets come last, since their parents may be any of the others' purposes.
	for _, step := range []func() error{t.addTerms, t.addUses, t.addRows, t.check} {
		if err := step(); err != nil && len(files) == 1 {
			return nil, t.inFile(files[0].Name, err)
		} else if err != nil {
			return nil, err
		}
	}
	return t, nil
}

// inFile names the file of an error, unless that begins with a place in it.
func (t *Taxonomy) inFile(name string, err error) error {
	if t.file != "" && strings.HasPrefix(err.Error(), name+", ") {
		return err
	}
	return fmt.Errorf("%s: %w", name, err)
}

// otherRDF matches Turtle, N3, RDF/XML and web pages, in which DPV is published too.
var otherRDF = regexp.MustCompile(`(?i)\A\s*(#.*\n\s*)*(@prefix |@base |prefix \S*: *<|<\?xml|<rdf:|<!doctype|<html)`)

func (t *Taxonomy) readFile(content io.Reader, options textfile.Options) error {
	file, err := textfile.Open(&limitedFile{content, MaxFileBytes}, options)
	switch {
	case err != nil:
		return err
	case file.IsEmpty():
		return errors.New("the file is empty")
	case otherRDF.MatchString(file.Head()):
		return errors.New("this is Turtle, XML or a web page; of DPV, take the file of the same name that ends " +
			"in .csv or .jsonld, such as dpv/modules/purposes.csv")
	case file.IsJSON():
		err = t.readJSON(file.JSON())
	case looksLikeYAML.MatchString(strings.ReplaceAll(file.Head(), "\u00a0", " ")):
		err = t.readYAML(file)
	default:
		err = t.readTable(file)
	}
	for _, warning := range file.Warnings() {
		t.Warnings = append(t.Warnings, strings.TrimPrefix(t.file+": "+warning, ": "))
	}
	return err
}

// limitedFile fails past its limit, where io.LimitReader would pass half a file for the whole.
type limitedFile struct {
	io.Reader
	left int
}

func (f *limitedFile) Read(into []byte) (int, error) {
	n, err := f.Reader.Read(into)
	f.left -= n
	if f.left < 0 {
		return 0, fmt.Errorf("the file is larger than the limit of %d MiB", MaxFileBytes>>20)
	}
	return n, err
}

func (t *Taxonomy) readTable(file *textfile.File) error {
	table, err := file.Table(append([]string{"fides_key"}, nameColumns...)...)
	switch {
	case errors.Is(err, textfile.ErrNoHeader):
		return errors.New("this is not W3C DPV, Fideslang or a list of purposes; " +
			`a spreadsheet needs a header row with a column "purpose"`)
	case err != nil:
		return err
	case table.Has("fides_key"):
		return t.readFidesTable(table)
	case table.Has("term") && table.Has("has_broader"):
		return t.readDPVTable(table)
	}
	return t.readSheet(table)
}

// eachRow visits the rows of a table, of which it reads these columns.
func (t *Taxonomy) eachRow(table *textfile.Table, columns []string, visit func(textfile.Row) error) error {
	if err := table.Use(columns...); err != nil {
		return err
	}
	for row, err := range table.Rows() {
		if err != nil {
			return err
		}
		for _, column := range columns {
			t.textBytes += len(row.Get(column))
			if err := row.CheckText(column); err != nil {
				return fmt.Errorf("%s, %s: %w", t.rowName(row), column, err)
			}
		}
		if err := errors.Join(visit(row), t.count()); err != nil {
			return err
		}
	}
	return nil
}

// count holds one more entry to the limits.
func (t *Taxonomy) count() error {
	t.entries++
	switch {
	case t.entries > maxEntries:
		return fmt.Errorf("there are more than the limit of %d rows; a policy holds at most %d purposes",
			maxEntries, policies.MaxDeclaredPurposes)
	case t.listed > maxListed:
		return fmt.Errorf("the rows name more than the limit of %d parents", maxListed)
	case t.textBytes > maxTextBytes:
		return fmt.Errorf("the rows hold more than the limit of %d MiB of text", maxTextBytes>>20)
	}
	return nil
}

func (t *Taxonomy) addFormat(format string) {
	if !slices.Contains(t.formats, format) {
		t.formats = append(t.formats, format)
	}
}

// place returns "row 7", or "a.csv, row 7" if there are several files.
func (t *Taxonomy) place(unit string, number int) string {
	return strings.TrimPrefix(fmt.Sprint(t.file, ", ", unit, " ", number), ", ")
}

func (t *Taxonomy) rowName(row textfile.Row) string { return t.place("row", row.Number) }

func (t *Taxonomy) theFiles() string {
	if t.file != "" {
		return "these files"
	}
	return "this file"
}

// splitList returns the items of a cell that lists several.
func (t *Taxonomy) splitList(cell string) (items []string) {
	for item := range strings.FieldsFuncSeq(cell, func(r rune) bool { return strings.ContainsRune(";,|\n", r) }) {
		item = oneLine(item)
		if item != "" {
			items = append(items, item)
		}
	}
	t.listed += len(items)
	return items
}
