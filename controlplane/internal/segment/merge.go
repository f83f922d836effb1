package segment

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/telos-mqtt/telos/controlplane/internal/batch"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
)

// Input gathers the rows of a segment, in the order of the log. Large batches stay packed until they are merged.
type Input struct {
	shapes           logged.Shapes
	loose            logged.Table // the rows of small batches, which are in the order of time
	cursors          []*cursor
	earliest, latest int64
}

// cursor reads rows that are in the order of their topics.
type cursor struct {
	from     *batch.Reader // nil if page is all
	nextPage int
	numbers  []uint32 // of from's shapes in the segment
	page     logged.Table
	at       int
	topic    []byte // of the row at at
}

func (in *Input) widen(earliest, latest int64) {
	if len(in.shapes.List) == 0 {
		in.earliest, in.latest = earliest, latest
	}
	in.earliest, in.latest = min(in.earliest, earliest), max(in.latest, latest)
}

func (in *Input) number(shapes []logged.Shape) []uint32 {
	numbers := make([]uint32, len(shapes))
	for i, shape := range shapes {
		numbers[i] = in.shapes.Number(shape)
	}
	return numbers
}

// AddTable adds rows in any order.
func (in *Input) AddTable(t *logged.Table) {
	in.widen(t.Span())
	numbers := in.number(t.Shapes)
	for _, r := range t.Rows {
		r.Shape = numbers[r.Shape]
		in.loose.Add(r, t.Topic(&r))
	}
}

// AddBatch adds a batch.
func (in *Input) AddBatch(b *batch.Reader) error {
	if b.Rows > batch.MostUnsorted {
		in.widen(b.Earliest, b.Latest)
		in.cursors = append(in.cursors, &cursor{from: b, numbers: in.number(b.Shapes), at: -1})
		return nil
	}
	t, err := b.Table()
	if err == nil {
		in.AddTable(t)
	}
	return err
}

// advance moves to the next row, and reports whether there is one.
func (c *cursor) advance() (bool, error) {
	for c.at++; c.at >= len(c.page.Rows); c.at = 0 {
		if c.from == nil || c.nextPage == c.from.Pages() {
			return false, nil
		}
		c.page.Reset(nil)
		if err := c.from.ReadPage(c.nextPage, &c.page); err != nil {
			return false, err
		}
		for i := range c.page.Rows {
			c.page.Rows[i].Shape = c.numbers[c.page.Rows[i].Shape]
		}
		c.nextPage++
	}
	c.topic = c.page.Topic(&c.page.Rows[c.at])
	return true, nil
}

func (c *cursor) compare(other *cursor) int {
	if order := bytes.Compare(c.topic, other.topic); order != 0 {
		return order
	}
	return cmp.Compare(c.page.Rows[c.at].Seq, other.page.Rows[other.at].Seq)
}

// merge calls write with one page of rows after another, by topic and then by seq.
func (in *Input) merge(write func(*logged.Table) error) error {
	new(logged.Sorter).Sort(&in.loose)
	// There are at most a few hundred cursors, so a sorted list takes fewer comparisons than a heap, and cheap moves.
	var waiting []*cursor
	for _, c := range append(in.cursors, &cursor{page: in.loose, at: -1}) {
		more, err := c.advance()
		if err != nil {
			return err
		}
		if more {
			waiting = append(waiting, c)
		}
	}
	slices.SortFunc(waiting, (*cursor).compare)
	order := make([]uint16, len(waiting)) // places in waiting; without pointers, moving them needs no write barrier
	for i := range order {
		order[i] = uint16(i)
	}
	page := logged.Table{Shapes: in.shapes.List}
	for len(order) > 0 {
		c := waiting[order[0]]
		page.Add(c.page.Rows[c.at], c.topic)
		more, err := c.advance()
		if more {
			reinsertFirst(order, waiting)
		} else {
			order = order[1:]
		}
		if err == nil && (len(page.Rows) == pageRows || page.TopicBytes() >= pageBytes || len(order) == 0) {
			err = write(&page)
			page.Reset(page.Shapes)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// reinsertFirst restores the order after the first cursor has advanced.
func reinsertFirst(order []uint16, cursors []*cursor) {
	first, low, high := order[0], 1, len(order)
	for low < high {
		middle := (low + high) / 2
		if cursors[order[middle]].compare(cursors[first]) < 0 {
			low = middle + 1
		} else {
			high = middle
		}
	}
	copy(order, order[1:low])
	order[low-1] = first
}
