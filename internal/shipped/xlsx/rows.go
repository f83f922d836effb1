package xlsx

import (
	"encoding/xml"
	"fmt"
	"strconv"
	"strings"
)

// The size of a sheet in Excel.
const (
	MaxRows    = 1 << 20
	MaxColumns = 1 << 14
)

const maxRowBytes = 1 << 20

// Kind says what a cell holds.
type Kind uint8

// The kinds of cell.
const (
	Text         Kind = iota // or a number
	Date                     // its text is ISO 8601, without a zone
	Failed                   // a formula whose result is an error, such as #REF!
	Uncalculated             // a formula that was saved without its result
)

// Cell is a cell that is not empty.
type Cell struct {
	Column int // from 0
	Text   string
	Kind   Kind
}

// Merge is a block of cells that are shown as one. Only its first holds the value.
type Merge struct {
	Name                     string // such as "B2:B5"
	Top, Bottom, Left, Right int
}

// Rows reads a sheet from the top.
type Rows struct {
	// OnMerge, if set, is told of each merged block. They come after the last row.
	OnMerge func(Merge) error
	// Hidden counts the hidden rows so far that hold anything.
	Hidden int

	book   *Workbook
	part   *part
	number int
	text   int // bytes in all cells so far; one shared string can fill any number of them
}

// Rows begins to read a sheet.
func (w *Workbook) Rows(sheet Sheet) (*Rows, error) {
	p, err := w.open(sheet.part, MaxUnpackedBytes)
	return &Rows{book: w, part: p}, err
}

// Close ends the reading of a sheet. What was not unpacked no longer counts against the workbook's limit.
func (r *Rows) Close() {
	r.book.unpacked -= r.book.files[strings.ToLower(r.part.name)].UncompressedSize64 - uint64(
		r.part.decoder.InputOffset())
}

// Next returns a row's number, counting from 1, and its cells. After the last it returns io.EOF.
func (r *Rows) Next() (number int, cells []Cell, err error) {
	for err == nil {
		var token xml.Token
		token, err = r.part.token()
		switch tag, _ := token.(xml.StartElement); {
		case tag.Name.Local == "row":
			cells, err = r.row(tag)
			return r.number, cells, err
		case tag.Name.Local == "mergeCell" && r.OnMerge != nil:
			err = r.merge(attribute(tag, "ref"))
		}
	}
	return r.number, nil, err
}

func (r *Rows) row(tag xml.StartElement) (cells []Cell, err error) {
	previous := r.number
	r.number++
	if given := attribute(tag, "r"); given != "" {
		r.number, _ = strconv.Atoi(given) // too large a number gives the largest, and any other fault 0
	}
	if r.number > MaxRows {
		return nil, fmt.Errorf("the sheet has more than the limit of %d rows", MaxRows)
	}
	if r.number <= previous {
		return nil, damaged("the row after row %d is out of order", previous)
	}
	column, textBefore := -1, r.text
	for outside := r.part.depth - 1; r.part.depth > outside; {
		token, err := r.part.token()
		if err != nil {
			return nil, err
		}
		inner, _ := token.(xml.StartElement)
		if inner.Name.Local != "c" {
			continue
		}
		cell, err := r.cell(inner, column)
		column, r.text = cell.Column, r.text+len(cell.Text)
		switch {
		case err != nil:
			return nil, fmt.Errorf("row %d: %w", r.number, err)
		case r.text > MaxUnpackedBytes:
			return nil, errUnpacked
		case r.text-textBefore > maxRowBytes:
			return nil, fmt.Errorf("row %d is longer than the limit of %d MiB", r.number, maxRowBytes>>20)
		case cell.Text != "":
			cells = append(cells, cell)
		}
	}
	if len(cells) > 0 && isTrue(attribute(tag, "hidden")) {
		r.Hidden++
	}
	return cells, nil
}

func (r *Rows) cell(tag xml.StartElement, previous int) (Cell, error) {
	cell := Cell{Column: previous + 1}
	if reference := attribute(tag, "r"); reference != "" {
		cell.Column, _ = position(reference)
	}
	if cell.Column >= MaxColumns {
		return cell, fmt.Errorf("a cell is beyond the limit of %d columns", MaxColumns)
	}
	if cell.Column <= previous {
		return cell, damaged("a cell is out of order")
	}
	text, uncalculated, err := r.part.content()
	switch kind := attribute(tag, "t"); {
	case uncalculated && kind != "str": // a formula may well result in no text
		cell.Text, cell.Kind = "=", Uncalculated
	case err != nil || text == "":
	case kind == "s":
		index, notNumber := strconv.Atoi(strings.TrimSpace(text))
		var found bool
		cell.Text, found = r.book.sharedString(index)
		if !found || notNumber != nil {
			err = damaged("the text of a cell is missing")
		}
	case kind == "e":
		cell.Text, cell.Kind = text, Failed
	case kind == "d":
		cell.Text, cell.Kind = text, Date
	case kind == "b":
		cell.Text = strings.ToUpper(strconv.FormatBool(isTrue(text)))
	case kind == "" || kind == "n":
		cell.Text, cell.Kind = r.book.number(text, attribute(tag, "s"))
	default:
		cell.Text = text
	}
	return cell, err
}

func (r *Rows) merge(reference string) error {
	first, last, _ := strings.Cut(reference, ":")
	m := Merge{Name: reference}
	m.Left, m.Top = position(first)
	m.Right, m.Bottom = position(last)
	return r.OnMerge(m)
}

// position reads a reference such as "B7". A column that is too far right gives MaxColumns.
func position(reference string) (column, row int) {
	letters := strings.TrimRight(reference, "0123456789")
	for _, letter := range strings.ToUpper(letters) {
		if letter < 'A' || letter > 'Z' {
			return -1, 0
		}
		column = min(column*26+int(letter-'A')+1, MaxColumns+1)
	}
	row, _ = strconv.Atoi(reference[len(letters):]) // 0 if there is none
	return column - 1, row
}
