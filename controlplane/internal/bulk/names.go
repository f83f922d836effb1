package bulk

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/telos-mqtt/telos/controlplane/internal/input"
	"github.com/telos-mqtt/telos/internal/shipped/memory"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

// mostNames is below mostRows because the answer, which has a secret for each, must not be lost.
const mostNames = 100_000

const (
	separators = ",;\t|"
	columnHint = "name the column to read (--column, or ?column= over REST)"
)

// nameColumns are the headers that are taken to stand above names.
var nameColumns = []string{"name", "names", "username", "principal", "device", "devices", "device_id"}

// roundedNumber is what a spreadsheet makes of a long serial number, such as an IMEI.
var roundedNumber = regexp.MustCompile(`^\d([.,]\d+)?[Ee]\+\d+$`)

// NameOptions say how to read a list of names where its content leaves that open. Each may be empty.
type NameOptions struct{ Encoding, Sheet, Column string }

// Names is a list of principals' names without a fault.
type Names struct {
	List     []string
	Rows     []int    // where each of List stands in the file
	Warnings []string // what had to be assumed or left out
}

type nameReader struct {
	Names
	memory *memory.Claim
	faults input.RowFaults
	rowOf  map[string]int
}

// ReadNames reads a name from each line of a text, each row of a table or each item of a JSON list. It grows claim by
// the memory that committing a principal for each will need.
func ReadNames(from io.Reader, options NameOptions, claim *memory.Claim) (Names, error) {
	file, err := textfile.Open(from, textfile.Options{Encoding: options.Encoding, Sheet: options.Sheet})
	if err != nil {
		return Names{}, unreadable(err)
	}
	r := &nameReader{memory: claim, faults: input.RowFaults{Unit: "row"}, rowOf: map[string]int{}}
	if file.IsJSON() {
		err = r.readJSON(file.JSON())
	} else {
		err = r.readTableOrLines(file, options.Column)
	}
	if err == nil && len(r.List) == 0 && r.faults.Err() == nil {
		err = errors.New("the list names nobody")
	}
	if err != nil && !errors.Is(err, errEnoughFaults) {
		return Names{}, unreadable(err)
	}
	r.Warnings = slices.Concat(file.Warnings(), r.Warnings)
	return r.Names, r.faults.Err()
}

func (r *nameReader) warn(format string, args ...any) {
	r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
}

func (r *nameReader) readJSON(in *textfile.JSON) error {
	row := 0
	return in.Documents(func() error {
		if in.Peek() != '[' {
			return errors.New(`JSON must be a list of names, such as ["car1", "car2"]`)
		}
		return in.Elements(func() error {
			value, err := in.Value()
			if err != nil {
				return err
			}
			var name string
			if json.Unmarshal(value, &name) != nil {
				err = input.Invalid("name", "an item of the list must be a name in quotes")
			}
			row++
			return r.take(row, strings.TrimSpace(name), err)
		})
	})
}

func (r *nameReader) readTableOrLines(file *textfile.File, column string) error {
	wanted := nameColumns
	if column != "" {
		wanted = []string{textfile.ColumnName(column)}
	}
	table, err := file.Table(wanted...)
	_, notText := file.Text()
	switch {
	case err == nil:
		return r.readTable(table, wanted)
	case !errors.Is(err, textfile.ErrNoHeader) || column != "":
		return err
	case notText != nil:
		return fmt.Errorf("%w; or %s", err, columnHint)
	}
	return r.readLines(file)
}

func (r *nameReader) readTable(table *textfile.Table, wanted []string) error {
	found := slices.DeleteFunc(slices.Clone(wanted), func(column string) bool { return !table.Has(column) })
	if len(found) > 1 {
		return fmt.Errorf("the columns %s could each hold the names; %s", textfile.Enumerate(found), columnHint)
	}
	column := found[0]
	if err := table.Use(column); err != nil {
		return err
	}
	others := slices.DeleteFunc(slices.Clone(table.Columns), func(other string) bool {
		return other == "" || textfile.SameColumn(other, column)
	})
	if len(others) > 0 {
		r.warn("only the column %s was read; columns left out: %s", column, textfile.Enumerate(others))
	} else if table.HeaderRow() > 1 {
		// With one column, nothing tells a title from a name.
		r.warn("row %d was taken for the header, and the rows above it were left out", table.HeaderRow())
	}
	for row, err := range table.Rows() {
		if err != nil {
			return err
		}
		name := row.Get(column)
		if len(others) == 0 {
			name = withoutEmptyCells(name)
		}
		switch bad := row.CheckName(column); {
		case bad != nil:
			err = input.Invalid("name", "%v", bad)
		case row.Stray() > 0:
			err = input.Invalid("", "cell %d is under no column", row.Stray())
		case len(others) == 0 && (name == "" || isHeader(name, wanted)):
			continue
		}
		if err := r.take(row.Number, name, err); err != nil {
			return err
		}
	}
	return nil
}

// isHeader spots a header below a title of one word, or that of a second file which was appended to the first.
func isHeader(cell string, columns []string) bool {
	cell = strings.ReplaceAll(strings.TrimPrefix(cell, "\uFEFF"), " ", "_")
	return slices.ContainsFunc(columns, func(column string) bool { return strings.EqualFold(cell, column) })
}

func withoutEmptyCells(line string) string {
	return strings.TrimFunc(line, func(r rune) bool {
		return unicode.IsSpace(r) || strings.ContainsRune(separators, r)
	})
}

// readLines reads a list without a header.
func (r *nameReader) readLines(file *textfile.File) error {
	var ended error
	comments := 0
	err := file.Lines(func(number int, line string) bool {
		name := withoutEmptyCells(line)
		if inner, quoted := strings.CutPrefix(name, `"`); quoted && strings.HasSuffix(inner, `"`) {
			name = strings.TrimSpace(strings.TrimSuffix(inner, `"`))
		}
		switch {
		case name == "" || name == "```":
		case name[0] == '#':
			comments++
		case strings.ContainsAny(name, separators) || strings.ContainsFunc(name, unicode.IsSpace):
			// It may be a title, an unknown header, or a name with its password, which must not be repeated.
			ended = r.take(number, name, input.Invalid("name",
				`without a header, a line must be one word; put the header "name" above the names, or %s`, columnHint))
		default:
			ended = r.take(number, name, nil)
		}
		return ended == nil
	})
	if len(r.List) > 0 {
		r.warn("the list has no header, so %.120q is its first name", r.List[0])
	}
	if comments > 0 {
		r.warn(`lines that begin with "#" were taken for comments and left out: %d`, comments)
	}
	return cmp.Or(err, ended)
}

// take keeps a name or notes its fault. It returns an error if reading should end.
func (r *nameReader) take(row int, name string, fault error) error {
	fault = cmp.Or(fault, checkListedName(name))
	if first := r.rowOf[name]; fault == nil && first != 0 {
		fault = input.Invalid("name", "%.120q is in row %d already", name, first)
	}
	if fault == nil {
		r.rowOf[name], r.List, r.Rows = row, append(r.List, name), append(r.Rows, row)
	}
	switch {
	case len(r.List) > mostNames:
		return input.Invalid("", "a list holds at most %d names; send it in parts", mostNames)
	case fault == nil && !r.memory.Grow(memoryPerRow+memoryPerByte*len(name)):
		return noRoom("row", row)
	case !r.faults.Add(row, fault) || r.faults.LongPast(row):
		return errEnoughFaults
	}
	return nil
}

// checkListedName also refuses what a principal may be called, but in a list is far more likely a mishap.
func checkListedName(name string) error {
	switch {
	case roundedNumber.MatchString(name):
		return input.Invalid("name", "a spreadsheet has rounded a long number to %.30s; format the column as text",
			name)
	case strings.ContainsAny(name, separators+`"`):
		return input.Invalid("name", `a name in a list may not hold , ; | " or a tab; give each its own row`)
	case strings.Contains(name, ":$"):
		return input.Invalid("name", "this is a line of a password file; import that file instead")
	case strings.ContainsFunc(name, func(r rune) bool { return unicode.Is(unicode.Cf, r) }):
		return input.Invalid("name", "%+.120q holds an invisible character", name)
	}
	return input.CheckName("name", name)
}
