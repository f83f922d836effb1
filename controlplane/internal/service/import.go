package service

import (
	"cmp"
	"context"
	"encoding/json"
	"iter"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/controlplane/internal/strictjson"
	"github.com/telos-mqtt/telos/internal/textfile"
	"github.com/telos-mqtt/telos/policies"
)

const mostImportRows = 1_000_000

var csvColumns = []string{"filter", "allow", "prohibit", "expires_at", "note"}

// ReservationFile is many reservations as CSV or JSON. Its content says which.
type ReservationFile struct {
	File []byte `json:"-" body:"text/csv,application/json"`
}

// fileRow is one reservation of a file, or why it cannot be read.
type fileRow struct {
	NewReservation
	Revision uint64 `json:"revision"` // lists and exports have it; it is ignored
	err      error
}

// ImportReservations makes all the reservations of a file in one revision, or none.
func (s *Service) ImportReservations(ctx context.Context, w Write, in ReservationFile) (Result, error) {
	rows, err := readRows(in.File)
	if err != nil {
		return Result{}, err
	}
	p := proposal{rows: []int{}, version: (*ledger.State).Revision}
	faults, places := rowFaults{unit: "row"}, map[policies.Filter]int{}
	for number, row := range rows {
		c, err := row.change()
		place, again := places[c.Filter]
		switch err = cmp.Or(row.err, err); {
		case err != nil:
		case len(p.records) == mostImportRows:
			return Result{}, policies.Refuse(policies.Invalid, "nothing was imported: a file holds at most %d reservations", mostImportRows)
		case !again:
			places[c.Filter] = len(p.records)
			p.records, p.rows = append(p.records, store.Record{Change: c}), append(p.rows, number)
		case !reflect.DeepEqual(c, p.records[place].Change):
			err = invalid("filter", "row %d has other terms for %.120q", p.rows[place], c.Filter)
		}
		if !faults.add(number, err) {
			break
		}
	}
	if err := faults.err(); err != nil {
		return Result{}, err
	}
	result, err := s.write(ctx, w, p)
	for i := 0; i < len(p.records) && len(result.Warnings) < mostWarnings; i++ {
		result.warnOfEscapes(p.records[i].Filter)
	}
	result.Imported = new(len(p.records))
	return result, err
}

func readRows(file []byte) (iter.Seq2[int, fileRow], error) {
	text, err := textfile.Decode(file)
	if err != nil {
		return nil, policies.Refuse(policies.Invalid, "nothing was imported: %v", err)
	}
	if start := strings.TrimSpace(text); strings.HasPrefix(start, "[") || strings.HasPrefix(start, "{") {
		return readJSONRows([]byte(text), start[0] == '[')
	}
	return readCSVRows(file)
}

func readJSONRows(data []byte, bare bool) (iter.Seq2[int, fileRow], error) {
	var list struct {
		Items    []json.RawMessage `json:"items"`
		Next     string            `json:"next"`
		Revision uint64            `json:"revision"`
	}
	if !bare {
		if err := strictjson.Decode(data, &list); err != nil {
			return nil, err
		}
	} else if json.Unmarshal(data, &list.Items) != nil {
		return nil, strictjson.Malformed(data)
	}
	if list.Next != "" {
		return nil, invalid("next", "this is one page of a longer list; take the whole from /v1/reservations/export")
	}
	return func(yield func(int, fileRow) bool) {
		for i, item := range list.Items {
			var row fileRow
			if row.err = strictjson.Decode(item, &row); !yield(i+1, row) {
				return
			}
		}
	}, nil
}

func readCSVRows(file []byte) (iter.Seq2[int, fileRow], error) {
	table, err := textfile.ReadTable(file, "filter")
	if err != nil {
		return nil, policies.Refuse(policies.Invalid, "nothing was imported: %v; the columns are %s", err, strings.Join(csvColumns, ", "))
	}
	for i, column := range table.Columns {
		switch {
		case column == "" || column == "revision":
		case !slices.Contains(csvColumns, column):
			return nil, invalid(column, "nothing was imported: unknown column %.100q; the columns are %s", column, strings.Join(csvColumns, ", "))
		case slices.Index(table.Columns, column) < i:
			return nil, invalid(column, "nothing was imported: there are two columns %q", column)
		}
	}
	return func(yield func(int, fileRow) bool) {
		for _, row := range table.Rows {
			if !yield(row.Number, readCSVRow(table.Columns, row)) {
				return
			}
		}
	}, nil
}

func readCSVRow(columns []string, row textfile.Row) fileRow {
	allow, badAllow := readListCell("allow", row.Get("allow"))
	prohibit, badProhibit := readListCell("prohibit", row.Get("prohibit"))
	expires, badExpiry := readTimeCell(row.Get("expires_at"))
	r := fileRow{err: cmp.Or(badAllow, badProhibit, badExpiry)}
	r.NewReservation = NewReservation{
		Filter: readTextCell(row.Get("filter")), Allow: allow, Prohibit: prohibit, ExpiresAt: expires, Note: readTextCell(row.Get("note")),
	}
	for i, cell := range row.Cells {
		if cell != "" && columns[i] == "" {
			r.err = invalid("", "cell %d is under no column; put a list of purposes in quotes", i+1)
		}
	}
	return r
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
			return nil, invalid(column, "a cell that begins with [ must be a JSON list of strings")
		}
		return list, nil
	}
	list = strings.FieldsFunc(cell, func(r rune) bool { return strings.ContainsRune(",;|\n", r) })
	return slices.DeleteFunc(list, func(s string) bool { return strings.TrimSpace(s) == "" }), nil
}

// readTimeCell leaves out dates such as 01/02/2030, which read differently from country to country.
func readTimeCell(cell string) (*time.Time, error) {
	if cell == "" {
		return nil, nil
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly} {
		if at, err := time.Parse(layout, strings.Replace(cell, " ", "T", 1)); err == nil {
			return &at, nil
		}
	}
	return nil, invalid("expires_at", "%.60q is not a time such as 2030-01-31T12:00:00Z or a date such as 2030-01-31", cell)
}
