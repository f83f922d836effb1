package segment

import (
	"bytes"
	"encoding/json"

	"github.com/parquet-go/parquet-go"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/sums"
)

// All columns begin a page at the same rows. A page is what a search for one topic has to unpack.
const (
	pageRows, pageBytes = 8192, 512 << 10
	groupPages          = 32
	longestBound        = 256 // bytes of a topic in the index of pages
)

// File is a segment with what its entry in the catalogue says of it.
type File struct {
	Data             []byte
	Shapes           []logged.Shape
	Sums             []byte
	Earliest, Latest int64
}

// writer hands pages to the Parquet library.
type writer struct {
	*parquet.Writer
	pages  int
	values []parquet.Value
	names  [][nameColumns]parquet.Value // by shape
}

// Write returns the segment of all rows in, which marks must span.
func Write(in *Input, marks Marks) (File, error) {
	var out bytes.Buffer
	out.Grow(8 * int(marks.End().Seq-marks.Before().Seq))
	head, err := json.Marshal(header{version, marks})
	if err != nil {
		return File{}, err
	}
	w := writer{Writer: parquet.NewWriter(&out, schema,
		parquet.KeyValueMetadata(headerKey, string(head)),
		parquet.PageBufferSize(2*pageBytes), // so that the library never ends a page by itself
		parquet.DataPageStatistics(false),
		parquet.ColumnIndexSizeLimit(func([]string) int { return longestBound }),
	)}
	for i := range in.shapes.List {
		var values [nameColumns]parquet.Value
		for column, name := range namesOf(&in.shapes.List[i]) {
			values[column] = parquet.ByteArrayValue([]byte(name))
		}
		w.names = append(w.names, values)
	}
	totals := sums.NewBuilder(in.earliest, in.latest)
	err = in.merge(func(page *logged.Table) error {
		totals.Add(page)
		return w.writePage(page)
	})
	if err == nil {
		err = w.Close()
	}
	return File{out.Bytes(), in.shapes.List, totals.Finish(), in.earliest, in.latest}, err
}

func (w *writer) writePage(t *logged.Table) error {
	if len(w.values) < len(t.Rows) {
		w.values = make([]parquet.Value, len(t.Rows))
	}
	values := w.values[:len(t.Rows)]
	for column, out := range w.ColumnWriters() {
		w.fill(values, t, column)
		if _, err := out.WriteRowValues(values); err != nil {
			return err
		}
		if err := out.Flush(); err != nil {
			return err
		}
	}
	w.pages++
	if w.pages%groupPages == 0 {
		return w.Flush()
	}
	return nil
}

func (w *writer) fill(values []parquet.Value, t *logged.Table, column int) {
	for i := range values {
		switch r := &t.Rows[i]; column {
		case topicColumn:
			values[i] = parquet.ByteArrayValue(t.Topic(r))
		case seqColumn:
			values[i] = parquet.Int64Value(int64(r.Seq))
		case firstColumn:
			values[i] = parquet.Int64Value(r.First)
		case durationColumn:
			values[i] = parquet.Int64Value(r.Last - r.First)
		case countColumn:
			values[i] = parquet.Int64Value(int64(r.Count))
		case revisionColumn:
			values[i] = parquet.Int64Value(int64(r.Revision))
		case allowedColumn:
			values[i] = parquet.BooleanValue(t.Shapes[r.Shape].Allowed)
		default:
			values[i] = w.names[r.Shape][column-firstNameColumn]
		}
	}
}
