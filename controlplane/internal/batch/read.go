package batch

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"slices"
	"sync"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/varint"
)

// Reader reads one batch. All of its errors are logged.ErrDamaged. It is for one goroutine at a time.
type Reader struct {
	Shapes           []logged.Shape
	Rows             uint64
	Earliest, Latest int64 // Unix microseconds

	pages                  []page
	topics, numbers, topic []byte // room
}

type page struct {
	first           uint64 // the place of its first row in the log
	rows            int
	least, most     []byte
	topics, numbers []byte
}

// Open returns a Reader of a batch whose first row has the place first in the log.
func Open(data []byte, first uint64) (*Reader, error) {
	end := len(data) - 4
	switch {
	case end < 1 || crc32.Checksum(data[:end], castagnoli) != binary.BigEndian.Uint32(data[end:]):
		return nil, logged.Damaged("its checksum does not match")
	case data[0] != version:
		return nil, logged.Damaged("it has version %d and this Telos knows %d", data[0], version)
	}
	body := varint.Reader{Data: data[1:end]}
	unpacked, err := unpacker().DecodeAll(body.Bytes(), nil)
	head := varint.Reader{Data: unpacked, Failed: err != nil}
	r := &Reader{Earliest: head.Int(), Latest: head.Int()}
	shapes := head.Count()
	r.Shapes = make([]logged.Shape, 0, min(shapes, len(head.Data)/logged.LeastShapeBytes))
	for range shapes {
		r.Shapes = append(r.Shapes, logged.ReadShape(&head))
	}
	for rest := body.Data; len(head.Data) > 0; {
		p := page{first: first + r.Rows, rows: head.Below(pageRows + 1)}
		size := head.Below(len(rest) + 1)
		p.topics, rest = rest[:size], rest[size:]
		size = head.Below(len(rest) + 1)
		p.numbers, rest = rest[:size], rest[size:]
		p.least, p.most = head.Bytes(), head.Bytes()
		r.pages, r.Rows = append(r.pages, p), r.Rows+uint64(p.rows)
	}
	if head.Failed || len(r.Shapes) == 0 {
		return nil, logged.Damaged("its header cannot be read")
	}
	return r, nil
}

// Pages returns how many pages ReadPage can read.
func (r *Reader) Pages() int { return len(r.pages) }

// ReadPage adds the rows of a page to t, whose shapes must be the Reader's.
func (r *Reader) ReadPage(number int, t *logged.Table) (err error) {
	p := &r.pages[number]
	r.topics, err = unpacker().DecodeAll(p.topics, r.topics[:0])
	if err == nil {
		r.numbers, err = unpacker().DecodeAll(p.numbers, r.numbers[:0])
	}
	topics, numbers := varint.Reader{Data: r.topics, Failed: err != nil}, varint.Reader{Data: r.numbers}
	row := logged.Row{Seq: p.first}
	r.topic = r.topic[:0]
	t.Grow(p.rows, min(p.rows*len(p.most), pageBytes))
	for size := 0; row.Seq < p.first+uint64(p.rows) && size < 2*pageBytes; row.Seq++ {
		r.topic = append(r.topic[:topics.Below(len(r.topic)+1)], topics.Bytes()...)
		// A search goes by these bounds, so wrong ones would hide the row.
		if bytes.Compare(r.topic, p.least) < 0 || bytes.Compare(r.topic, p.most) > 0 {
			topics.Fail()
		}
		r.readNumbers(&numbers, &row)
		if row.First < r.Earliest || max(row.First, row.Last) > r.Latest {
			numbers.Fail()
		}
		t.Add(row, r.topic)
		size += len(r.topic)
	}
	if topics.Failed || numbers.Failed || row.Seq != p.first+uint64(p.rows) {
		return logged.Damaged("the page with row %d cannot be read", p.first)
	}
	return nil
}

func (r *Reader) readNumbers(numbers *varint.Reader, row *logged.Row) {
	flags := numbers.Uint()
	row.First = r.Earliest + int64(numbers.Uint())
	row.Last, row.Count = row.First, 1
	if flags&hasShape != 0 {
		row.Shape = uint32(numbers.Below(len(r.Shapes)))
	}
	if flags&hasRevision != 0 {
		row.Revision += uint64(numbers.Int())
	}
	if flags&hasCount != 0 {
		row.Count = numbers.Uint()
	}
	if flags&hasDuration != 0 {
		row.Last += numbers.Int()
	}
}

// Table returns all rows.
func (r *Reader) Table() (*logged.Table, error) {
	t := &logged.Table{Shapes: r.Shapes, Rows: make([]logged.Row, 0, min(r.Rows, 1<<20))}
	for number := range r.pages {
		if err := r.ReadPage(number, t); err != nil {
			return nil, err
		}
	}
	return t, nil
}

var pageTables = sync.Pool{New: func() any { return &logged.Table{} }}

// Search calls visit with the rows that m selects, some at a time and in m's order, until it returns false.
func (r *Reader) Search(m *logged.Matcher, visit func(*logged.Table) bool) error {
	kept := m.KeptShapes(nil, r.Shapes)
	if !slices.Contains(kept, true) {
		return nil
	}
	t := pageTables.Get().(*logged.Table)
	defer pageTables.Put(t)
	for number := range r.pages {
		if m.NewestFirst {
			number = len(r.pages) - 1 - number
		}
		p := &r.pages[number]
		if !m.KeepsSeqs(p.first, p.first+uint64(p.rows)-1) || !m.KeepsTopics(p.least, p.most) {
			continue
		}
		t.Reset(r.Shapes)
		if err := r.ReadPage(number, t); err != nil {
			return err
		}
		m.Narrow(t, kept)
		if m.NewestFirst {
			slices.Reverse(t.Rows)
		}
		if len(t.Rows) > 0 && !visit(t) {
			break
		}
	}
	return nil
}
