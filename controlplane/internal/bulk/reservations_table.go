package bulk

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/controlplane/internal/input"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

var (
	csvColumns       = []string{"filter", "allow", "prohibit", "expires_at", "note"}
	knownColumnsHint = "the columns are " + strings.Join(csvColumns, ", ")

	// lookalikes begin the words by which people call a column that decides deliveries. To leave such a column out
	// could let data flow that its author meant to stop.
	lookalikes = map[string][]string{
		"allow": {"allow", "permit", "purpose", "aip_", "erlaub", "zweck"},
		"prohibit": {"prohib", "forbid", "deny", "denied", "disallow", "block", "exclu", "pip_", "verbot",
			"untersag"},
		"expires_at": {"expir", "until", "ablauf", "gültig"},
	}
)

// knownColumn returns the column that a name stands for, or "".
func knownColumn(name string) string {
	i := slices.IndexFunc(csvColumns, func(known string) bool { return textfile.SameColumn(known, name) })
	if i < 0 {
		return ""
	}
	return csvColumns[i]
}

// leaveOut notes a column that is not read, or refuses it if it was probably meant as one that is.
func (im *importer) leaveOut(column string, has func(known string) bool) error {
	if column == "" || column == "revision" { // lists have it
		return nil
	}
	for _, known := range slices.Backward(csvColumns) { // "prohibited purposes" is not a list to allow
		if textfile.Misspells(column, known) || !has(known) && looksLike(column, known) {
			return input.Invalid(column, "unknown column %.100q; if it means %q, call it so, and else remove it; %s",
				column, known,
				knownColumnsHint)
		}
	}
	if !im.isLeftOut[column] {
		im.isLeftOut[column], im.leftOut = true, append(im.leftOut, column)
	}
	return nil
}

func looksLike(column, known string) bool {
	for word := range strings.SplitSeq(column, "_") {
		if slices.ContainsFunc(lookalikes[known], func(start string) bool {
			return strings.HasPrefix(word+"_", start)
		}) {
			return true
		}
	}
	return false
}

func (im *importer) readTable(file *textfile.File) error {
	table, err := file.Table("filter")
	if errors.Is(err, textfile.ErrNoHeader) {
		return fmt.Errorf("%w; %s", err, knownColumnsHint)
	} else if err != nil {
		return err
	}
	if err := table.Use(csvColumns...); err != nil {
		return err
	}
	for _, column := range table.Columns {
		if knownColumn(column) != "" {
			continue
		}
		if err := im.leaveOut(column, table.Has); err != nil {
			return err
		}
	}
	for row, err := range table.Rows() {
		if err == nil {
			err = im.take(readTableRow(row))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func readTableRow(row textfile.Row) fileRow {
	allow, badAllow := readListCell("allow", row.Get("allow"))
	prohibit, badProhibit := readListCell("prohibit", row.Get("prohibit"))
	return fileRow{
		Reservation: input.Reservation{
			Filter: readTextCell(row.Get("filter")), Allow: allow, Prohibit: prohibit,
			Note: readTextCell(row.Get("note")),
		},
		number: row.Number, expires: row.Get("expires_at"), err: cmp.Or(checkCells(row), badAllow, badProhibit),
	}
}

func checkCells(row textfile.Row) error {
	if place := row.Stray(); place > 0 {
		return input.Invalid("", "cell %d is under no column; put a list of purposes in quotes", place)
	}
	for _, column := range csvColumns {
		check := row.CheckName
		if column == "expires_at" || column == "note" {
			check = row.CheckText
		}
		if err := check(column); err != nil {
			return input.Invalid(column, "%v", err)
		}
	}
	return nil
}

func readTextCell(cell string) string {
	var text string
	if strings.HasPrefix(cell, `"`) && json.Unmarshal([]byte(cell), &text) == nil {
		return text
	}
	return cell
}

// readListCell takes any usual separator, lest "a; b" pass as one purpose that prohibits neither.
func readListCell(column, cell string) (list []string, err error) {
	if strings.HasPrefix(cell, "[") {
		if json.Unmarshal([]byte(cell), &list) != nil {
			return nil, input.Invalid(column, "a cell that begins with [ must be a JSON list of strings")
		}
		return list, nil
	}
	list = strings.FieldsFunc(cell, func(r rune) bool { return strings.ContainsRune(",;|\n", r) })
	return slices.DeleteFunc(list, func(s string) bool { return strings.TrimSpace(s) == "" }), nil
}
