package wal

import (
	"bytes"
	"encoding/binary"
	"hash/maphash"
	"unicode/utf8"

	"github.com/telos-mqtt/telos/controlplane/internal/batch"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/varint"
)

// Folder turns frames into the rows of a batch. Equal decisions within one second of the clock become one row, also
// across revisions that left their topic's reservations alone. It keeps its room from one batch to the next.
type Folder struct {
	node    string
	seed    maphash.Seed
	table   logged.Table
	shapes  logged.Shapes
	encoded map[string]uint32 // the numbers of shapes by their bytes in a frame
	// slots finds the first rows again, by the high half of their hash and one more than their place. It is small
	// enough to stay in the cache. A fleet's other rows are brought together by sorting.
	slots  [4 * batch.MostUnsorted]uint32
	sorter logged.Sorter
}

// NewFolder returns one for the decisions of a node.
func NewFolder(node string) *Folder {
	return &Folder{node: node, seed: maphash.MakeSeed(), encoded: map[string]uint32{}}
}

// Rows returns how many there are so far.
func (f *Folder) Rows() int { return len(f.table.Rows) }

// Add takes the body of a frame, and reports whether all of it could be read.
func (f *Folder) Add(body []byte) bool {
	var row logged.Row
	r := varint.Reader{Data: body}
	for shaped := false; len(r.Data) > 0; shaped = true {
		flags := r.Uint()
		if flags&hasShape != 0 {
			row.Shape = f.readShape(&r)
		} else if !shaped {
			return false
		}
		if flags&hasRevision != 0 {
			row.Revision = r.Uint()
		}
		if flags&hasFirst != 0 {
			row.First += r.Int()
		}
		row.Count, row.Last = 1, row.First
		if flags&hasCount != 0 {
			row.Count = r.Uint()
		}
		if flags&hasDuration != 0 {
			row.Last += r.Int()
		}
		// Until a row has its place in the log, Seq says what it was decided under.
		row.Seq = r.Uint() << 1
		if row.Seq == 0 {
			row.Seq = row.Revision<<1 | 1
		}
		if topic := r.Bytes(); !r.Failed {
			f.fold(&row, topic)
		}
	}
	return !r.Failed
}

func (f *Folder) readShape(r *varint.Reader) uint32 {
	if len(r.Data) < 4 || uint64(binary.LittleEndian.Uint32(r.Data)) > uint64(len(r.Data)-4) {
		r.Fail()
		return 0
	}
	encoded := r.Data[4 : 4+binary.LittleEndian.Uint32(r.Data)]
	r.Data = r.Data[4+len(encoded):]
	number, known := f.encoded[string(encoded)]
	if !known {
		shape := logged.ReadShape(&varint.Reader{Data: encoded})
		shape.Node = f.node
		number = f.shapes.Number(shape.Storable())
		f.encoded[string(encoded)] = number
	}
	return number
}

const microseconds = 1_000_000 // in a second

func (f *Folder) fold(row *logged.Row, topic []byte) {
	const spread, mask = 0x9E3779B97F4A7C15, uint64(len(f.slots) - 1)
	hash := maphash.Bytes(f.seed, topic) ^ (uint64(row.Shape)+uint64(row.First/microseconds)<<32+row.Seq*spread)*spread
	slot, tag := hash>>32&mask, uint32(hash>>48)<<16
	for ; f.slots[slot] != 0; slot = (slot + 1) & mask {
		if f.slots[slot]&^0xFFFF == tag && f.join(&f.table.Rows[uint16(f.slots[slot])-1], row, topic) {
			return
		}
	}
	if !utf8.Valid(topic) || bytes.IndexByte(topic, 0) >= 0 {
		topic = []byte(logged.Storable(string(topic)))
	}
	f.table.Add(*row, topic)
	if len(f.table.Rows) <= batch.MostUnsorted {
		f.slots[slot] = tag | uint32(len(f.table.Rows))
	}
}

// join counts row in known, if the two are equal.
func (f *Folder) join(known, row *logged.Row, topic []byte) bool {
	if known.Seq != row.Seq || known.Shape != row.Shape || known.First/microseconds != row.First/microseconds ||
		!bytes.Equal(f.table.Topic(known), topic) {
		return false
	}
	if row.First < known.First {
		known.First, known.Revision = row.First, row.Revision
	}
	known.Count, known.Last = known.Count+row.Count, max(known.Last, row.Last)
	return true
}

// foldNeighbours joins the equal rows of a sorted table.
func (f *Folder) foldNeighbours() {
	rows, kept := f.table.Rows, 0
	byShape := make([]int, len(f.shapes.List)) // the last kept row of each
	for i := range rows {
		row := &rows[i]
		if known := byShape[row.Shape]; kept > 0 && f.join(&rows[known], row, f.table.Topic(row)) {
			continue
		}
		rows[kept], byShape[row.Shape] = *row, kept
		kept++
	}
	f.table.Rows = rows[:kept]
}

// AddRow takes a row that the log writes about itself.
func (f *Folder) AddRow(d *logged.Decision) {
	d.Node = f.node
	row := logged.Row{
		First: d.First.UnixMicro(), Last: d.Last.UnixMicro(), Count: d.Count,
		Shape: f.shapes.Number(logged.ShapeOf(d).Storable()),
	}
	f.table.Add(row, nil)
}

// Take returns the rows, in the order that a batch has. They are valid until the next Reset.
func (f *Folder) Take() *logged.Table {
	f.table.Shapes = f.shapes.List
	if len(f.table.Rows) > batch.MostUnsorted {
		f.sorter.Sort(&f.table)
		f.foldNeighbours()
	}
	return &f.table
}

// Reset begins the next batch.
func (f *Folder) Reset() {
	clear(f.slots[:])
	clear(f.encoded)
	f.table.Reset(nil)
	f.shapes.Reset()
}
