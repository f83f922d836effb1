package backup

import (
	"context"
	"errors"
	"io"
	"reflect"
	"slices"

	"github.com/telos-mqtt/telos/controlplane/internal/database"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

// sink takes what a backup holds.
type sink interface {
	rows(ctx context.Context, table database.Table, rows [][]any) error
	file(name string) (io.Writer, error)
}

// reader checks that a backup holds what its schema calls for, and nothing else:
// the names in it become SQL and paths.
type reader struct {
	manifest
	records *recordReader

	begun   int // tables
	batch   [][]any
	batched int // bytes
	files   map[string]bool
	file    io.Writer
}

func newReader(ctx context.Context, from io.Reader) (*reader, error) {
	records, m, err := newRecordReader(from)
	if err != nil {
		return nil, err
	}
	tables, err := database.TablesAt(ctx, m.Schema)
	if err != nil {
		return nil, err
	}
	if !reflect.DeepEqual(tables, m.Tables) {
		return nil, damaged("its tables are not those of schema version %d", m.Schema)
	}
	m.Rows, m.Sessions, m.ArchivedSegments, m.ArchivedRows = 0, false, 0, 0
	return &reader{manifest: m, records: records, files: map[string]bool{}}, nil
}

func (r *reader) drain(ctx context.Context, to sink) error {
	for ctx.Err() == nil {
		kind, body, err := r.records.next()
		switch {
		case errors.Is(err, io.EOF) && r.begun < len(r.Tables):
			return damaged("the table %s is missing", r.Tables[r.begun].Name)
		case errors.Is(err, io.EOF):
			return r.flush(ctx, to)
		case err == nil:
			err = r.take(ctx, to, kind, body)
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (r *reader) take(ctx context.Context, to sink, kind byte, body []byte) (err error) {
	const batchRows, batchBytes = 5000, 4 << 20
	switch {
	case kind == kindTable && r.begun < len(r.Tables) && string(body) == r.Tables[r.begun].Name:
		err = r.flush(ctx, to)
		r.begun++
	case kind == kindRow && r.begun > 0:
		row, ok := parseRow(body, len(r.Tables[r.begun-1].Columns))
		if !ok {
			return damaged("a row does not fit the table %s", r.Tables[r.begun-1].Name)
		}
		r.countArchived(r.Tables[r.begun-1], row)
		r.Rows, r.batch, r.batched = r.Rows+1, append(r.batch, row), r.batched+len(body)
		if len(r.batch) == batchRows || r.batched >= batchBytes {
			err = r.flush(ctx, to)
		}
	case kind == kindFile && isKnownFile(string(body)) && !r.files[string(body)]:
		r.files[string(body)] = true
		r.Sessions = r.files[brokerFile]
		r.file, err = to.file(string(body))
	case kind == kindData && r.file != nil:
		_, err = r.file.Write(body)
	default:
		err = damaged("a record of kind %q is out of place", kind)
	}
	return err
}

// countArchived notes a row that only says where in the archive a segment is.
func (r *reader) countArchived(table database.Table, row []any) {
	value := func(column string) any { return row[slices.Index(table.Columns, column)] }
	if table.Name != "decision_parts" || value("form") != string(store.FormArchived) {
		return
	}
	first, _ := value("first_seq").(int64)
	last, _ := value("last_seq").(int64)
	r.ArchivedSegments++
	r.ArchivedRows += last - first + 1
}

func isKnownFile(name string) bool {
	return name == brokerFile || name == spoolFile || isWaitingFile(name)
}

func (r *reader) flush(ctx context.Context, to sink) error {
	if len(r.batch) == 0 {
		return nil
	}
	err := to.rows(ctx, r.Tables[r.begun-1], r.batch)
	r.batch, r.batched = r.batch[:0], 0
	return err
}

// Check reads a whole backup, and says what it holds.
func Check(ctx context.Context, from io.Reader) (Info, error) {
	r, err := newReader(ctx, from)
	if err != nil {
		return Info{}, err
	}
	err = r.drain(ctx, discard{})
	return r.Info, err
}

type discard struct{}

func (discard) rows(context.Context, database.Table, [][]any) error { return nil }
func (discard) file(string) (io.Writer, error)                      { return io.Discard, nil }
