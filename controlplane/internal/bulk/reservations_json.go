package bulk

import (
	"cmp"
	"encoding/json"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/controlplane/internal/input"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

// jsonRows reads lists of reservations, bare or under "items", and reservations on their own as JSON Lines has them.
type jsonRows struct {
	*importer
	in    *textfile.JSON
	count int
	lists memo[[]string]
}

// jsonRow is a reservation whose fields are still being read.
type jsonRow struct {
	fileRow
	known, unknown []string // the names of its fields
}

func (im *importer) readJSON(in *textfile.JSON) error {
	j := &jsonRows{importer: im, in: in}
	return in.Documents(func() error {
		if in.Peek() == '[' {
			return in.Elements(j.readItem)
		}
		return j.readTopObject()
	})
}

func (j *jsonRows) readTopObject() error {
	var (
		row    jsonRow
		isList bool
	)
	err := j.in.Members(func(name string) error {
		if strings.EqualFold(name, "items") && j.in.Peek() == '[' {
			isList = true
			return j.in.Elements(j.readItem)
		}
		value, err := j.in.Value()
		switch {
		case err != nil || name == "revision" || (name == "next" || name == "items") && isEmptyJSON(value):
			return err
		case name == "next":
			return input.Invalid("next",
				"this is one page of a longer list; take the whole from /v1/reservations/export")
		}
		j.set(&row, name, value)
		return nil
	})
	switch {
	case err != nil || len(row.known)+len(row.unknown) == 0:
		return err
	case isList && len(row.known) > 0:
		return input.Invalid(row.known[0], "%s stands beside the items; give it in each of them", row.known[0])
	case isList:
		return j.leaveOutFields(row)
	}
	return j.takeRow(row)
}

func isEmptyJSON(value json.RawMessage) bool {
	var text string
	return json.Unmarshal(value, &text) == nil && text == ""
}

func (j *jsonRows) readItem() error {
	row := jsonRow{known: make([]string, 0, len(csvColumns))}
	if j.in.Peek() != '{' {
		if _, err := j.in.Value(); err != nil {
			return err
		}
		row.err = input.Invalid("", `a JSON object such as {"filter": "cars/7/#"} is expected`)
		return j.takeRow(row)
	}
	err := j.in.Members(func(name string) error {
		value, err := j.in.Value()
		if err == nil {
			j.set(&row, name, value)
		}
		return err
	})
	if err != nil {
		return err
	}
	return j.takeRow(row)
}

func (j *jsonRows) takeRow(row jsonRow) error {
	j.count++
	row.number, row.err = j.count, cmp.Or(row.err, j.leaveOutFields(row))
	switch {
	case j.count > textfile.MaxRows:
		return input.Invalid("", "the file has more than the limit of %d rows", textfile.MaxRows)
	case len(j.leftOut) > textfile.MaxColumns:
		return input.Invalid("", "the file has more than the limit of %d different fields", textfile.MaxColumns)
	}
	return j.take(row.fileRow)
}

func (j *jsonRows) leaveOutFields(row jsonRow) error {
	for _, name := range row.unknown {
		if err := j.leaveOut(name, func(known string) bool { return slices.Contains(row.known, known) }); err != nil {
			return err
		}
	}
	return nil
}

func (j *jsonRows) set(r *jsonRow, name string, value json.RawMessage) {
	const longestName = 100
	column := name
	if !slices.Contains(csvColumns, name) {
		name = textfile.ColumnName(name[:min(len(name), longestName)])
		column = knownColumn(name)
	}
	switch {
	case column == "":
		r.unknown = append(r.unknown, name)
	case slices.Contains(r.known, column):
		r.err = cmp.Or(r.err, input.Invalid(column, "%q is given twice", column))
	default:
		r.known, r.err = append(r.known, column), cmp.Or(r.err, j.decode(r, column, value))
	}
}

func (j *jsonRows) decode(r *jsonRow, column string, value json.RawMessage) (err error) {
	readList := func() ([]string, error) { return readJSONList(column, value) }
	switch {
	case column == "allow":
		r.Allow, err = j.lists.get(value, readList)
	case column == "prohibit":
		r.Prohibit, err = j.lists.get(value, readList)
	case column == "expires_at" && '0' <= value[0] && value[0] <= '9':
		r.expires = strings.TrimSpace(string(value))
	default:
		err = r.decodeText(column, value)
	}
	return err
}

func (r *jsonRow) decodeText(column string, value json.RawMessage) (err error) {
	switch text, isText := textfile.Unquote(value); {
	case !isText:
		err = input.Invalid(column, "%s must be a string", column)
	case column == "expires_at":
		r.expires = strings.TrimSpace(text)
	case column == "filter":
		r.Filter = text
	default:
		r.Note = text
	}
	return err
}

// readJSONList also takes a string as a cell of CSV would have it.
func readJSONList(column string, value json.RawMessage) (list []string, err error) {
	var cell string
	if value[0] == '"' && json.Unmarshal(value, &cell) == nil {
		return readListCell(column, cell)
	}
	if json.Unmarshal(value, &list) != nil {
		return nil, input.Invalid(column, `%s must be a list of strings, such as ["a", "b"]`, column)
	}
	return list, nil
}
