package segment

import (
	"bytes"
	"encoding/json"
	"math"
	"slices"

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
	values [columns][]parquet.Value     // of the page at hand
	shapes []uint32                     // for each place in values, the shape whose names are there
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
	w.fill(t)
	for column, out := range w.ColumnWriters() {
		_, err := out.WriteRowValues(w.values[column][:len(t.Rows)])
		if err == nil {
			err = out.Flush()
		}
		if err != nil {
			return err
		}
	}
	w.pages++
	if w.pages%groupPages == 0 {
		return w.Flush()
	}
	return nil
}

// fill puts the rows of t into w.values. Most places keep their shape from one page to the next, and so their names.
func (w *writer) fill(t *logged.Table) {
	const noShape = math.MaxUint32
	if more := len(t.Rows) - len(w.shapes); more > 0 {
		w.shapes = append(w.shapes, slices.Repeat([]uint32{noShape}, more)...)
		for column := range w.values {
			w.values[column] = append(w.values[column], make([]parquet.Value, more)...)
		}
	}
	for i := range t.Rows {
		r := &t.Rows[i]
		w.values[topicColumn][i] = parquet.ByteArrayValue(t.Topic(r))
		w.values[seqColumn][i] = parquet.Int64Value(int64(r.Seq))
		w.values[firstColumn][i] = parquet.Int64Value(r.First)
		w.values[durationColumn][i] = parquet.Int64Value(r.Last - r.First)
		w.values[countColumn][i] = parquet.Int64Value(int64(r.Count))
		w.values[revisionColumn][i] = parquet.Int64Value(int64(r.Revision))
		if w.shapes[i] == r.Shape {
			continue
		}
		w.shapes[i], w.values[allowedColumn][i] = r.Shape, parquet.BooleanValue(t.Shapes[r.Shape].Allowed)
		for name, value := range w.names[r.Shape] {
			w.values[firstNameColumn+name][i] = value
		}
	}
}
