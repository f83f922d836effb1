package textfile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/internal/shipped/xlsx"
)

// maxTitleRows is how many filled rows may stand above the header.
const maxTitleRows = 20

// ErrNoHeader is wrapped by the error of File.Table when no row names a wanted column.
var ErrNoHeader = errors.New("found no header row")

// rowSource is CSV or a sheet of a workbook.
type rowSource interface {
	Next() (number int, cells []xlsx.Cell, err error)
}

type header struct {
	columns []string // as ColumnName gives them; "" for an unnamed column
	named   int      // columns that have a name; 0 if no header was found
	row     int
}

// findHeader returns the first row that names one of keyColumns. With an error, it returns what it has so far.
func findHeader(rows rowSource, keyColumns []string) (found header, err error) {
	for filled := 0; filled <= maxTitleRows; {
		number, cells, err := rows.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return found, err
		}
		h, isKey := header{row: number}, false
		for _, cell := range cells {
			if name := ColumnName(cell.Text); name != "" {
				h.columns = append(append(h.columns, make([]string, cell.Column-len(h.columns))...), name)
				h.named++
				isKey = isKey || slices.ContainsFunc(keyColumns, func(key string) bool { return SameColumn(key, name) })
			}
		}
		filled += min(h.named, 1)
		switch {
		case isKey && h.named > 1:
			return h, nil
		case isKey && found.named == 0:
			found = h // one word alone is a title if a fuller header follows
		}
	}
	return found, nil
}

func noHeader(keyColumns []string) error {
	return fmt.Errorf("%w: one of the first rows must name a column %s", ErrNoHeader, strings.Join(keyColumns, " or "))
}

// csvTable takes the delimiter that gives the fullest header.
func (f *File) csvTable(keyColumns []string) (*Table, error) {
	var (
		best      header
		overLimit error
		rows      = &records{in: f.text, lenient: true}
	)
	for _, delimiter := range []byte(",;\t|") {
		h, err := findHeader(&records{in: strings.NewReader(f.head), delimiter: delimiter, lenient: true}, keyColumns)
		if errors.Is(err, errManyColumns) {
			overLimit = err
		}
		if h.named > best.named {
			best, rows.delimiter = h, delimiter
		}
	}
	if best.named == 0 || best.named == 1 && overLimit != nil {
		return nil, cmp.Or(overLimit, noHeader(keyColumns))
	}
	for taken := 0; rows.row < best.row; {
		if _, _, err := rows.Next(); err != nil {
			return nil, err
		}
		// A header that the head cuts short would lose columns.
		taken += rows.rowBytes
		if taken >= headBytes {
			return nil, fmt.Errorf("the header ends beyond the limit of %d KiB into the file", headBytes>>10)
		}
	}
	rows.lenient = false
	return newTable(f, rows, best, fmt.Sprintf("put a cell that holds %q in quotes", rows.delimiter)), nil
}

func (f *File) sheetTable(keyColumns []string) (*Table, error) {
	sheet, h, err := f.chooseSheet(keyColumns)
	if err != nil {
		return nil, err
	}
	rows, err := f.workbook.Rows(sheet)
	if err != nil {
		return nil, err
	}
	table := newTable(f, rows, h, "give each column a name")
	rows.OnMerge = table.checkMerge
	return table, nil
}

// chooseSheet takes the sheet that the user named, or else the one visible sheet that has the header.
func (f *File) chooseSheet(keyColumns []string) (chosen xlsx.Sheet, best header, err error) {
	const hint = "name the one to read (--sheet, or ?sheet= over REST)"
	var all, fitting []string
	for _, sheet := range f.workbook.Sheets {
		all = append(all, sheet.Name)
		if !strings.EqualFold(sheet.Name, f.options.Sheet) && (f.options.Sheet != "" || sheet.Hidden) {
			continue
		}
		rows, err := f.workbook.Rows(sheet)
		if err != nil {
			return chosen, best, err
		}
		h, err := findHeader(rows, keyColumns)
		rows.Close()
		if err != nil {
			return chosen, best, err
		}
		// One word alone is a title if another sheet has a fuller header.
		switch rank, bestRank := min(h.named, 2), min(best.named, 2); {
		case rank > bestRank:
			chosen, best, fitting = sheet, h, []string{sheet.Name}
		case rank == bestRank:
			fitting = append(fitting, sheet.Name)
		}
	}
	switch {
	case len(fitting) == 0:
		err = fmt.Errorf("the workbook has no sheet %.60q; its sheets are %s", f.options.Sheet, Enumerate(all))
	case best.named == 0:
		err = noHeader(keyColumns)
	case len(fitting) > 1:
		err = fmt.Errorf("the sheets %s could each be meant; %s", Enumerate(fitting), hint)
	case len(all) > 1 && f.options.Sheet == "":
		f.warn("of the sheets %s, only %.60q was read; if that is wrong, %s", Enumerate(all), chosen.Name, hint)
	}
	return chosen, best, err
}
