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
	terms   []uint64          // for each row, what it was decided under
	slots   []uint64          // a hash table: the high half of a row's hash, then one more than its place
	sorter  logged.Sorter
}

// NewFolder returns one for the decisions of a node.
func NewFolder(node string) *Folder {
	return &Folder{node: node, seed: maphash.MakeSeed(), encoded: map[string]uint32{}, slots: make([]uint64, 1024)}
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
		terms, topic := r.Uint()<<1, r.Bytes()
		if terms == 0 {
			terms = row.Revision<<1 | 1
		}
		if !r.Failed {
			f.fold(&row, topic, terms)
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

func (f *Folder) fold(row *logged.Row, topic []byte, terms uint64) {
	const microseconds, spread = 1_000_000, 0x9E3779B97F4A7C15
	second := row.First / microseconds
	hash := (maphash.Bytes(f.seed, topic) ^ (uint64(row.Shape)+uint64(second)<<32+terms*spread)*spread) >> 32
	slot := hash & uint64(len(f.slots)-1)
	for ; f.slots[slot] != 0; slot = (slot + 1) & uint64(len(f.slots)-1) {
		if f.slots[slot]>>32 != hash {
			continue
		}
		place := uint32(f.slots[slot]) - 1
		known := &f.table.Rows[place]
		if known.Shape == row.Shape && f.terms[place] == terms && known.First/microseconds == second &&
			bytes.Equal(f.table.Topic(known), topic) {
			if row.First < known.First {
				known.First, known.Revision = row.First, row.Revision
			}
			known.Count, known.Last = known.Count+row.Count, max(known.Last, row.Last)
			return
		}
	}
	if !utf8.Valid(topic) || bytes.IndexByte(topic, 0) >= 0 {
		topic = []byte(logged.Storable(string(topic)))
	}
	f.table.Add(*row, topic)
	f.terms, f.slots[slot] = append(f.terms, terms), hash<<32|uint64(len(f.table.Rows))
	if 2*len(f.terms) > len(f.slots) {
		f.grow()
	}
}

func (f *Folder) grow() {
	old := f.slots
	f.slots = make([]uint64, 4*len(old))
	for _, entry := range old {
		if entry == 0 {
			continue
		}
		slot := entry >> 32 & uint64(len(f.slots)-1)
		for f.slots[slot] != 0 {
			slot = (slot + 1) & uint64(len(f.slots)-1)
		}
		f.slots[slot] = entry
	}
}

// AddRow takes a row that the log writes about itself.
func (f *Folder) AddRow(d *logged.Decision) {
	d.Node = f.node
	row := logged.Row{
		First: d.First.UnixMicro(), Last: d.Last.UnixMicro(), Count: d.Count, Shape: f.shapes.Number(d.Shape().Storable()),
	}
	f.fold(&row, nil, 0)
}

// Take returns the rows, in the order that a batch has. They are valid until the next Reset.
func (f *Folder) Take() *logged.Table {
	f.table.Shapes = f.shapes.List
	if len(f.table.Rows) > batch.MostUnsorted {
		f.sorter.Sort(&f.table)
	}
	return &f.table
}

// Reset begins the next batch.
func (f *Folder) Reset() {
	if len(f.terms) > 0 {
		clear(f.slots)
	}
	clear(f.encoded)
	f.table.Reset(nil)
	f.shapes, f.terms = logged.Shapes{}, f.terms[:0]
}
