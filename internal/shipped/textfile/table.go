package textfile

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/internal/shipped/xlsx"
	"github.com/telos-mqtt/telos/policies/plaintext"
)

// Table is a CSV file or a sheet of a workbook, below its header.
type Table struct {
	// Columns are the header's cells as ColumnName gives them; "" for an unnamed column.
	Columns []string

	file         *File
	rows         rowSource
	header       header
	places       map[string]int // of columns, by their squeezed names; twice for one that is repeated
	used         []int          // the columns that Use was told of
	firstNamed   int
	overflowHint string
	comments     int
	unnamedFirst bool // a cell left of the first named column is filled
}

const twice = -1

// Row is one record of a Table.
type Row struct {
	// Number is the row as a spreadsheet shows it, counting from 1.
	Number int
	cells  []xlsx.Cell // those that are filled, trimmed and freed of SafeCell's mark
	table  *Table
}

// Table reads a workbook, or CSV separated by commas, semicolons, tabs or bars, up to its header.
// That is the first row that names one of keyColumns; rows above it are titles.
func (f *File) Table(keyColumns ...string) (*Table, error) {
	if f.workbook != nil {
		return f.sheetTable(keyColumns)
	}
	return f.csvTable(keyColumns)
}

func newTable(f *File, rows rowSource, h header, overflowHint string) *Table {
	t := &Table{
		Columns: h.columns, file: f, rows: rows, header: h, places: map[string]int{}, overflowHint: overflowHint,
	}
	t.firstNamed = slices.IndexFunc(h.columns, func(column string) bool { return column != "" })
	for i, column := range h.columns {
		if t.Has(column) {
			i = twice
		}
		t.places[squeeze(column)] = i
	}
	return t
}

// HeaderRow returns the number of the header's row. The rows above it were taken for titles.
func (t *Table) HeaderRow() int { return t.header.row }

// Has reports whether the table has the column.
func (t *Table) Has(column string) bool {
	_, found := t.places[squeeze(column)]
	return found
}

// Use names the columns that will be read. Those may be neither repeated nor merged; the others do not matter.
func (t *Table) Use(columns ...string) error {
	for _, column := range columns {
		place, found := t.places[squeeze(column)]
		if place == twice {
			return fmt.Errorf("row %d: the column %q is there twice", t.header.row, column)
		}
		if found {
			t.used = append(t.used, place)
		}
	}
	return nil
}

// Rows yields the rows, without empty ones, comments and repeats of the header. An error comes last.
func (t *Table) Rows() iter.Seq2[Row, error] {
	return func(yield func(Row, error) bool) {
		for {
			row, err := t.next()
			if errors.Is(err, io.EOF) {
				t.finish()
				return
			}
			if (err != nil || len(row.cells) > 0) && !yield(row, err) || err != nil {
				return
			}
		}
	}
}

// next gives no cells for a row that is to be passed over.
func (t *Table) next() (Row, error) {
	number, cells, err := t.rows.Next()
	row := Row{Number: number, table: t}
	if err != nil || number <= t.header.row {
		return row, err
	}
	for i, cell := range cells {
		if len(cell.Text) > MaxCellBytes {
			return row, longCell(number)
		}
		if t.file.workbook != nil {
			cell.Text = plaintext.NormalizeLineEnds(cell.Text)
		}
		cells[i].Text = plainCell(strings.TrimSpace(cell.Text))
	}
	cells = slices.DeleteFunc(cells, func(cell xlsx.Cell) bool { return cell.Text == "" })
	switch {
	case len(cells) == 0 || t.isHeader(cells) || len(cells) == 1 && cells[0].Text == "```":
	case t.file.workbook == nil && cells[0].Column == 0 && strings.HasPrefix(cells[0].Text, "# ") && len(cells) == 1:
		t.comments++
	case cells[len(cells)-1].Column >= len(t.Columns):
		err = fmt.Errorf("row %d has %d cells and the header has %d; %s",
			number, cells[len(cells)-1].Column+1, len(t.Columns), t.overflowHint)
	default:
		row.cells, t.unnamedFirst = cells, t.unnamedFirst || cells[0].Column < t.firstNamed
	}
	return row, err
}

// isHeader spots the header of a second file that was appended to the first.
func (t *Table) isHeader(cells []xlsx.Cell) bool {
	differs := func(cell xlsx.Cell) bool {
		return cell.Column >= len(t.Columns) || ColumnName(cell.Text) != t.Columns[cell.Column]
	}
	return t.header.named > 1 && len(cells) == t.header.named && !slices.ContainsFunc(cells, differs)
}

func (t *Table) finish() {
	if sheet, ok := t.rows.(*xlsx.Rows); ok && sheet.Hidden > 0 {
		t.file.warn("the sheet has hidden rows, which were read like the others: %d", sheet.Hidden)
	}
	if t.unnamedFirst {
		t.file.warn("the cells left of the column %.60q have no header, and were left out", t.Columns[t.firstNamed])
	}
	if t.comments > 0 {
		t.file.warn(`rows that begin with "# " were taken for comments and left out: %d`, t.comments)
	}
}

// checkMerge refuses a value that shows in cells which do not hold it, and so were read as empty.
func (t *Table) checkMerge(m xlsx.Merge) error {
	for _, column := range t.used {
		if m.Top > t.header.row && m.Left <= column && column <= m.Right {
			return fmt.Errorf("the cells %.30s are merged; unmerge them, and give each its own value", m.Name)
		}
	}
	return nil
}

func (r Row) cell(columns []string) xlsx.Cell {
	for _, column := range columns {
		place, found := r.table.places[squeeze(column)]
		if !found {
			continue
		}
		i, filled := slices.BinarySearchFunc(r.cells, place, func(c xlsx.Cell, at int) int { return c.Column - at })
		if filled {
			return r.cells[i]
		}
		break
	}
	return xlsx.Cell{}
}

// Get returns the cell in the first of these columns that the table has, or "".
func (r Row) Get(columns ...string) string { return r.cell(columns).Text }

// formulaErrors are what spreadsheets write into CSV for a formula that failed, in English and in German.
var formulaErrors = []string{"#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NULL!", "#NUM!", "#SPILL!", "#NV",
	"#BEZUG!", "#WERT!"}

// CheckName refuses the cell that Get returns if it should hold a name, and a spreadsheet has put something else there.
func (r Row) CheckName(columns ...string) error {
	switch cell := r.cell(columns); {
	case cell.Kind == xlsx.Date:
		return fmt.Errorf("the spreadsheet has made the date %.30s of this cell; format it as text and type it again",
			cell.Text)
	case cell.Kind == xlsx.Failed || slices.Contains(formulaErrors, cell.Text):
		return fmt.Errorf("the cell holds %.30s, the result of a formula that failed", cell.Text)
	}
	return r.CheckText(columns...)
}

// CheckText refuses the cell that Get returns if the file does not hold its value.
func (r Row) CheckText(columns ...string) error {
	if r.cell(columns).Kind == xlsx.Uncalculated {
		return errors.New("the cell holds a formula without its result; open the workbook in a spreadsheet and " +
			"save it again")
	}
	return nil
}

// Stray returns the place, counting from 1, of a filled cell whose column has no name, or 0.
// Columns left of all named ones do not count: data frames put their row numbers there.
func (r Row) Stray() int {
	for _, cell := range r.cells {
		if r.table.Columns[cell.Column] == "" && cell.Column > r.table.firstNamed {
			return cell.Column + 1
		}
	}
	return 0
}
