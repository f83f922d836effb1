package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/telos-mqtt/telos/internal/shipped/xlsx"
)

var errManyColumns = fmt.Errorf("more than the limit of %d columns", MaxColumns)

// records reads CSV and counts rows as a spreadsheet does: an empty line is a row, and a cell of several lines is
// in one.
// encoding/csv would build a whole row, of any size, before a limit could be applied to it.
type records struct {
	in        io.ByteScanner
	delimiter byte
	lenient   bool // a title is free text, with quotation marks anywhere
	row       int
	cells     int // in all rows so far
	rowBytes  int
	cell      []byte
}

// Next returns a row's number and the cells that are not empty. After the last it returns io.EOF.
func (r *records) Next() (number int, cells []xlsx.Cell, err error) {
	if _, err := r.in.ReadByte(); err != nil {
		return r.row, nil, err
	}
	_ = r.in.UnreadByte() // one was just read
	r.row, r.rowBytes = r.row+1, 0
	if r.row > MaxRows {
		return r.row, nil, errManyRows
	}
	for column, more := 0, true; more; column++ {
		if column == MaxColumns {
			return r.row, nil, fmt.Errorf("row %d has %w", r.row, errManyColumns)
		}
		r.cells++
		if r.cells > MaxCells {
			return r.row, nil, fmt.Errorf("the file has more than the limit of %d cells", MaxCells)
		}
		more, err = r.readCell()
		if err != nil {
			return r.row, nil, err
		}
		if len(r.cell) > 0 {
			cells = append(cells, xlsx.Cell{Column: column, Text: string(r.cell)})
		}
	}
	return r.row, cells, nil
}

// readCell fills r.cell, and reports whether the row goes on.
func (r *records) readCell() (more bool, err error) {
	r.cell = r.cell[:0]
	quotedUpTo, mayOpen := -1, true
	for {
		b, err := r.readByte()
		switch {
		case err != nil && !errors.Is(err, io.EOF):
			return false, err
		case err != nil || b == '\n' || b == r.delimiter:
			if quotedUpTo >= 0 && !r.lenient && len(bytes.TrimSpace(r.cell[quotedUpTo:])) > 0 {
				return false, r.misquoted()
			}
			return b == r.delimiter, nil
		case b == '"' && mayOpen && len(bytes.TrimSpace(r.cell)) == 0:
			if err := r.readQuoted(); err != nil {
				return false, err
			}
			quotedUpTo, mayOpen = len(r.cell), false
		default:
			r.cell, mayOpen = append(r.cell, b), mayOpen && b != '"'
		}
	}
}

func (r *records) readQuoted() error {
	r.cell = r.cell[:0]
	for afterQuote := false; ; {
		b, err := r.readByte()
		switch {
		case errors.Is(err, io.EOF) && afterQuote:
			return nil
		case errors.Is(err, io.EOF):
			return r.misquoted()
		case err != nil && len(r.cell) > MaxCellBytes:
			return fmt.Errorf("%w, or a quotation mark that is not closed", err)
		case err != nil:
			return err
		case afterQuote && b != '"':
			return r.in.UnreadByte()
		case b == '"' && !afterQuote:
			afterQuote = true
		default:
			r.cell, afterQuote = append(r.cell, b), false
		}
	}
}

func (r *records) readByte() (byte, error) {
	r.rowBytes++
	if r.rowBytes > MaxRowBytes {
		return 0, fmt.Errorf("row %d is longer than the limit of %d MiB", r.row, MaxRowBytes>>20)
	}
	if len(r.cell) > MaxCellBytes {
		return 0, longCell(r.row)
	}
	return r.in.ReadByte()
}

func (r *records) misquoted() error {
	return fmt.Errorf(`row %d: a quotation mark is out of place; put the whole cell in "quotes" and double `+
		`those inside it`, r.row)
}

func longCell(row int) error {
	return fmt.Errorf("row %d has a cell that is longer than the limit of %d KiB", row, MaxCellBytes>>10)
}
