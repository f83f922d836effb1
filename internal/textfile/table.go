package textfile

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"
)

// maxTitleRows is how many filled rows may stand above the header.
const maxTitleRows = 20

// ErrNoHeader is wrapped by the error of ReadTable when no row names a wanted column.
var ErrNoHeader = errors.New("found no header row")

// Table is a CSV file below its header.
type Table struct {
	// Columns are the header's cells as ColumnName gives them; "" for an unnamed column.
	Columns []string
	// Rows leaves out empty rows and repeats of the header.
	Rows []Row
}

// Row is one record of a Table.
type Row struct {
	// Number is the row as a spreadsheet shows it, counting from 1.
	Number int
	// Cells are trimmed and freed of SafeCell's mark. There is one for each column.
	Cells   []string
	columns []string
}

// Has reports whether the table has the column.
func (t *Table) Has(column string) bool { return slices.Contains(t.Columns, column) }

// Get returns the cell in the first of these columns that the table has, or "".
func (r Row) Get(columns ...string) string {
	for _, column := range columns {
		if i := slices.Index(r.columns, column); i >= 0 {
			return r.Cells[i]
		}
	}
	return ""
}

// ColumnName returns a header cell in lower case with "_" between its words:
// "Expires At" and "expires-at" are both "expires_at".
func ColumnName(cell string) string {
	words := strings.FieldsFunc(strings.ToLower(cell), func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
	return strings.Join(words, "_")
}

// ReadTable decodes a CSV file separated by commas, semicolons, tabs or bars.
// Its header is the first row that names one of keyColumns; rows above it are titles.
func ReadTable(data []byte, keyColumns ...string) (*Table, error) {
	text, err := Decode(data)
	if err != nil {
		return nil, err
	}
	var best header
	for _, delimiter := range ",;\t|" {
		if h := findHeader(text, delimiter, keyColumns); h.named > best.named {
			best = h
		}
	}
	if best.named == 0 {
		return nil, fmt.Errorf("%w: one of the first rows must name a column %s", ErrNoHeader, strings.Join(keyColumns, " or "))
	}
	for i, column := range best.columns {
		if column != "" && slices.Index(best.columns, column) < i {
			return nil, fmt.Errorf("row %d: the column %q is there twice", best.row, column)
		}
	}
	return readRows(text, best)
}

type header struct {
	delimiter rune
	columns   []string
	named     int // columns that have a name
	row       int
	end       int64 // offset of what follows it
}

func findHeader(text string, delimiter rune, keyColumns []string) header {
	records := newRecords(text, delimiter, 0)
	records.reader.LazyQuotes = true // a title is free text
	var found header
	for filled := 0; filled <= maxTitleRows; {
		cells, err := records.next()
		if err != nil {
			break
		}
		h := header{delimiter: delimiter, row: records.row, end: records.reader.InputOffset()}
		for _, cell := range cells {
			if h.columns = append(h.columns, ColumnName(cell)); ColumnName(cell) != "" {
				h.named++
			}
		}
		// Spreadsheets pad rows with empty cells, which are no columns.
		for len(h.columns) > 0 && h.columns[len(h.columns)-1] == "" {
			h.columns = h.columns[:len(h.columns)-1]
		}
		filled += min(h.named, 1)
		isKey := slices.ContainsFunc(h.columns, func(c string) bool { return slices.Contains(keyColumns, c) })
		switch {
		case isKey && h.named > 1:
			return h
		case isKey && found.named == 0:
			found = h // one word alone is a title if a fuller header follows
		}
	}
	return found
}

func readRows(text string, h header) (*Table, error) {
	table := &Table{Columns: h.columns}
	records := newRecords(text[h.end:], h.delimiter, h.row)
	for {
		cells, err := records.next()
		if errors.Is(err, io.EOF) {
			return table, nil
		}
		if err != nil {
			return nil, fmt.Errorf(`row %d: a quotation mark is out of place; put the whole cell in "quotes" and double those inside it`, records.row)
		}
		if slices.ContainsFunc(cells[min(len(cells), len(h.columns)):], isFilled) {
			return nil, fmt.Errorf("row %d has %d cells and the header has %d; put a cell that holds %q in quotes",
				records.row, len(cells), len(h.columns), h.delimiter)
		}
		row := Row{Number: records.row, Cells: make([]string, len(h.columns)), columns: h.columns}
		copy(row.Cells, cells)
		if slices.ContainsFunc(row.Cells, isFilled) && !h.repeatedBy(row) && !isFence(cells) {
			table.Rows = append(table.Rows, row)
		}
	}
}

// repeatedBy spots the header of a second file that was appended to the first.
func (h header) repeatedBy(row Row) bool {
	return h.named > 1 && slices.EqualFunc(row.Cells, h.columns, func(cell, column string) bool { return ColumnName(cell) == column })
}

// isFence spots the line that closes a table copied out of Markdown.
func isFence(cells []string) bool { return len(cells) == 1 && cells[0] == "```" }

func isFilled(cell string) bool { return cell != "" }

// records reads CSV and counts rows as a spreadsheet does: an empty line is a
// row, and a cell of several lines is in one.
type records struct {
	reader *csv.Reader
	text   string
	row    int
}

func newRecords(text string, delimiter rune, rowsBefore int) *records {
	reader := csv.NewReader(strings.NewReader(text))
	reader.Comma, reader.FieldsPerRecord, reader.TrimLeadingSpace = delimiter, -1, delimiter != '\t'
	return &records{reader: reader, text: text, row: rowsBefore}
}

func (r *records) next() ([]string, error) {
	rest := r.text[r.reader.InputOffset():]
	r.row += 1 + len(rest) - len(strings.TrimLeft(rest, "\n"))
	cells, err := r.reader.Read()
	for i, cell := range cells {
		cells[i] = plainCell(strings.TrimSpace(cell))
	}
	return cells, err
}

// SafeCell returns text so that a spreadsheet shows it and does not run it as
// a formula. ReadTable undoes it.
func SafeCell(text string) string {
	if looksLikeFormula(text) {
		return "'" + text
	}
	return text
}

func plainCell(cell string) string {
	if rest, marked := strings.CutPrefix(cell, "'"); marked && looksLikeFormula(rest) {
		return rest
	}
	return cell
}

// looksLikeFormula sees through marks, so that text which begins with one of its own survives the round trip.
func looksLikeFormula(text string) bool {
	text = strings.TrimLeft(text, "' ")
	return text != "" && strings.ContainsRune("=+-@\t\r\n", rune(text[0]))
}
