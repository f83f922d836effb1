package logged

import (
	"math"
	"slices"
	"time"
	"unsafe"
)

// Row is a Decision without pointers, so that the garbage collector need not look at a million of them.
type Row struct {
	Seq             uint64
	First, Last     int64 // Unix microseconds
	Revision, Count uint64
	Shape           uint32 // in Table.Shapes
	topic, size     uint32 // in Table.text
}

// Table is rows in memory. Readers reuse theirs, so whoever is given one must copy what it keeps.
type Table struct {
	Shapes []Shape
	Rows   []Row
	text   []byte
}

// TableOf returns decisions as a Table.
func TableOf(decisions ...*Decision) *Table {
	var (
		t      Table
		shapes Shapes
	)
	for _, d := range decisions {
		t.Add(Row{
			Seq: d.Seq, First: d.First.UnixMicro(), Last: d.Last.UnixMicro(), Revision: d.Revision, Count: d.Count,
			Shape: shapes.Number(ShapeOf(d).Storable()),
		}, []byte(Storable(d.Topic)))
	}
	t.Shapes = shapes.List
	return &t
}

// Reset empties t and keeps its room.
func (t *Table) Reset(shapes []Shape) { t.Shapes, t.Rows, t.text = shapes, t.Rows[:0], t.text[:0] }

// Grow makes room for more rows with topics of so many bytes together.
func (t *Table) Grow(rows, topicBytes int) {
	t.Rows, t.text = slices.Grow(t.Rows, rows), slices.Grow(t.text, topicBytes)
}

// Add appends a row.
func (t *Table) Add(r Row, topic []byte) {
	t.SetTopic(&r, topic)
	t.Rows = append(t.Rows, r)
}

// SetTopic gives a row of t its topic.
func (t *Table) SetTopic(r *Row, topic []byte) {
	r.topic, r.size = uint32(len(t.text)), uint32(len(topic))
	t.text = append(t.text, topic...)
}

// Topic returns the topic of a row of t, without copying it.
func (t *Table) Topic(r *Row) []byte { return t.text[r.topic : r.topic+r.size] }

// TopicBytes returns the length of all topics together.
func (t *Table) TopicBytes() int { return len(t.text) }

// Span returns the period that the rows lie in.
func (t *Table) Span() (earliest, latest int64) {
	earliest, latest = math.MaxInt64, math.MinInt64
	for i := range t.Rows {
		earliest, latest = min(earliest, t.Rows[i].First), max(latest, t.Rows[i].First, t.Rows[i].Last)
	}
	return earliest, latest
}

// Decision sets d to a row of t, without its hash. d may be the one from the row before, which saves work.
func (t *Table) Decision(r *Row, d *Decision) {
	if s := &t.Shapes[r.Shape]; *s != ShapeOf(d) {
		d.Node, d.Kind, d.Client, d.Principal, d.Purpose = s.Node, s.Kind, s.Client, s.Principal, s.Purpose
		d.Verdict, d.Basis, d.Detail = s.Verdict, s.Basis, s.Detail
		d.ReadDetail()
	}
	if topic := t.Topic(r); string(topic) != d.Topic {
		d.Topic = string(topic)
	}
	d.Seq, d.Revision, d.Count, d.Hash = r.Seq, r.Revision, r.Count, ""
	d.First, d.Last = time.UnixMicro(r.First).UTC(), time.UnixMicro(r.Last).UTC()
}

// borrow returns text as a string that must not outlive it.
func borrow(text []byte) string { return unsafe.String(unsafe.SliceData(text), len(text)) }
