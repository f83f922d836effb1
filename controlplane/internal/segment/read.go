package segment

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"

	"github.com/parquet-go/parquet-go"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
)

// mostRows is above any segment that Telos writes, and keeps a forged one from taking all memory.
const mostRows = 1 << 23

// Reader reads one segment. It is for one goroutine at a time. All of its errors are logged.ErrDamaged, so whoever
// gives it a file that can fail to be read must ask that file first.
type Reader struct {
	Marks Marks

	file   *parquet.File
	groups []*group
	shapes logged.Shapes
	// The page at hand, with the columns that have been read of it.
	shapeOf  []uint32 // for each row
	table    logged.Table
	names    [nameColumns][]int32
	booleans []parquet.Value
}

// group is a row group. All of it is read on first use.
type group struct {
	chunks []parquet.ColumnChunk
	rows   int64
	starts parquet.OffsetIndex
	bounds [2]parquet.ColumnIndex // of the topics and the seqs of each page
	pages  [columns]*parquet.FilePages
	words  [nameColumns][]string
	shapes map[shapeKey]uint32
}

// shapeKey is a shape by its places in a group's dictionaries.
type shapeKey struct {
	names   [nameColumns]int32
	allowed bool
}

// page is a run of rows that all columns of a group hold in one piece.
type page struct {
	*group
	number            int
	start             int64
	size              int
	leastSeq, mostSeq uint64
}

// guard makes every failure an ErrDamaged, since the library answers some malformed files with a panic.
func guard(err *error) {
	if cause := recover(); cause != nil {
		*err = logged.Damaged("%v", cause)
	} else if *err != nil && !errors.Is(*err, logged.ErrDamaged) {
		*err = logged.Damaged("%v", *err)
	}
}

// Open reads the end of a segment.
func Open(from io.ReaderAt, size int64) (r *Reader, err error) {
	defer guard(&err)
	file, err := parquet.OpenFile(from, size,
		parquet.SkipPageIndex(true), parquet.SkipBloomFilters(true), parquet.SkipMagicBytes(true))
	if err != nil {
		return nil, err
	}
	var head header
	text, _ := file.Lookup(headerKey)
	switch {
	case json.Unmarshal([]byte(text), &head) != nil:
		return nil, errors.New("it lacks the metadata that Telos writes")
	case head.Version != version:
		return nil, logged.Damaged("it has version %d and this Telos knows %d", head.Version, version)
	case file.Schema().String() != schema.String():
		return nil, errors.New("it has other columns than a segment")
	case !rising(head.Marks):
		return nil, errors.New("its marks are out of order")
	}
	r = &Reader{Marks: head.Marks, file: file}
	var rows int64
	for _, g := range file.RowGroups() {
		r.groups, rows = append(r.groups, &group{chunks: g.ColumnChunks(), rows: g.NumRows()}), rows+g.NumRows()
	}
	if want := r.rows(); uint64(rows) != want {
		return nil, logged.Damaged("it has %d rows and should have %d", rows, want)
	}
	return r, nil
}

func rising(marks Marks) bool {
	for i := 1; i < len(marks); i++ {
		if marks[i].Seq <= marks[i-1].Seq {
			return false
		}
	}
	return len(marks) >= 2 && marks.End().Seq-marks.Before().Seq <= mostRows
}

func (r *Reader) rows() uint64 { return r.Marks.End().Seq - r.Marks.Before().Seq }

// Close gives back the library's buffers.
func (r *Reader) Close() {
	for _, g := range r.groups {
		for _, pages := range g.pages {
			if pages != nil {
				_ = pages.Close() // it only read
			}
		}
	}
}

// pagesFor returns the pages that may hold a topic that m selects.
func (r *Reader) pagesFor(m *logged.Matcher) (pages []page, err error) {
	for _, g := range r.groups {
		topics := g.chunks[topicColumn].(*parquet.FileColumnChunk)
		least, most, _ := topics.Bounds()
		if !m.KeepsTopics(least.ByteArray(), most.ByteArray()) {
			continue
		}
		g.starts, err = topics.OffsetIndex()
		if err != nil {
			return nil, err
		}
		g.bounds[topicColumn], err = topics.ColumnIndex()
		if err != nil {
			return nil, err
		}
		g.bounds[seqColumn], err = g.chunks[seqColumn].ColumnIndex()
		if err != nil {
			return nil, err
		}
		for number, end := 0, int64(0); end < g.rows; number++ {
			start := end
			end = g.rows
			if number+1 < g.starts.NumPages() {
				end = g.starts.FirstRowIndex(number + 1)
			}
			if end <= start || end-start > pageRows {
				return nil, errors.New("its index of pages is wrong")
			}
			topics, seqs := g.bounds[topicColumn], g.bounds[seqColumn]
			p := page{
				g, number, start, int(end - start), seqs.MinValue(number).Uint64(), seqs.MaxValue(number).Uint64(),
			}
			if m.KeepsTopics(topics.MinValue(number).ByteArray(), topics.MaxValue(number).ByteArray()) &&
				m.KeepsSeqs(p.leastSeq, p.mostSeq) {
				pages = append(pages, p)
			}
		}
	}
	return pages, nil
}

func (g *group) column(column int) (*parquet.FilePages, error) {
	if g.pages[column] == nil {
		if _, err := g.chunks[column].OffsetIndex(); err != nil { // seeking uses it once it is loaded
			return nil, err
		}
		g.pages[column] = g.chunks[column].Pages().(*parquet.FilePages)
	}
	return g.pages[column], nil
}

// read calls use with one column of p.
func (p page) read(column int, use func(parquet.Page) error) error {
	pages, err := p.column(column)
	if err == nil {
		err = pages.SeekToRow(p.start)
	}
	if err != nil {
		return err
	}
	values, err := pages.ReadPage()
	if err != nil {
		return err
	}
	defer parquet.Release(values)
	if values.NumRows() != int64(p.size) {
		return errors.New("its columns' pages do not line up")
	}
	return use(values)
}

// readNumbers fills in one of the columns of numbers. The first time must be read before the duration.
func (r *Reader) readNumbers(p page, column int) error {
	return p.read(column, func(values parquet.Page) error {
		data := values.Data()
		numbers := data.Int64()
		rows := r.table.Rows[:len(numbers)]
		switch column {
		case seqColumn:
			for i, n := range numbers {
				rows[i].Seq = uint64(n)
			}
			return p.checkSeqs(values)
		case firstColumn:
			for i, n := range numbers {
				rows[i].First = n
			}
		case durationColumn:
			for i, n := range numbers {
				rows[i].Last = rows[i].First + n
			}
		case countColumn:
			for i, n := range numbers {
				rows[i].Count = uint64(n)
			}
		case revisionColumn:
			for i, n := range numbers {
				rows[i].Revision = uint64(n)
			}
		}
		return nil
	})
}

// Searches go by the bounds in the index, so wrong ones would hide rows.
var errBounds = errors.New("its index hides rows from searches")

func (p page) checkSeqs(values parquet.Page) error {
	if least, most, _ := values.Bounds(); least.Int64() < 0 || least.Uint64() < p.leastSeq ||
		most.Uint64() > p.mostSeq {
		return errBounds
	}
	return nil
}

func (r *Reader) readTopics(p page) error {
	return p.read(topicColumn, func(values parquet.Page) error {
		least, most, _ := values.Bounds()
		groupLeast, groupMost, _ := p.chunks[topicColumn].(*parquet.FileColumnChunk).Bounds()
		if !within(least, most, groupLeast, groupMost) ||
			!within(least, most, p.bounds[topicColumn].MinValue(p.number), p.bounds[topicColumn].MaxValue(p.number)) {
			return errBounds
		}
		data := values.Data()
		text, offsets := data.ByteArray()
		for i := range r.table.Rows {
			r.table.SetTopic(&r.table.Rows[i], text[offsets[i]:offsets[i+1]])
		}
		return nil
	})
}

func within(least, most, low, high parquet.Value) bool {
	return bytes.Compare(low.ByteArray(), least.ByteArray()) <= 0 &&
		bytes.Compare(most.ByteArray(), high.ByteArray()) <= 0
}
