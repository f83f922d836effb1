package segment

import (
	"cmp"
	"slices"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
)

// mostAtOnce bounds the rows that are brought back into the order of the log together, and so a search's memory.
const mostAtOnce = 1 << 20

// Scan calls visit with the rows that m selects, some at a time and in no stated order, until it returns false.
func (r *Reader) Scan(m *logged.Matcher, visit func(*logged.Table) bool) error {
	pages, err := r.guardedPagesFor(m)
	var kept []bool
	for i := 0; err == nil && i < len(pages); i++ {
		var some bool
		if some, err = r.load(pages[i], m, &kept, allNumbers, true); !some || err != nil {
			continue
		}
		if m.Narrow(&r.table, kept); len(r.table.Rows) > 0 && !visit(&r.table) {
			break
		}
	}
	return err
}

var allNumbers = []int{seqColumn, firstColumn, durationColumn, countColumn, revisionColumn}

func (r *Reader) guardedPagesFor(m *logged.Matcher) (pages []page, err error) {
	defer guard(&err)
	return r.pagesFor(m)
}

// load reads the shapes of p and, if m selects any of them, the columns asked for.
func (r *Reader) load(p page, m *logged.Matcher, kept *[]bool, numbers []int, topics bool) (some bool, err error) {
	defer guard(&err)
	if err := r.begin(p); err != nil {
		return false, err
	}
	*kept = m.KeptShapes(*kept, r.table.Shapes)
	if !slices.ContainsFunc(r.table.Rows, func(row logged.Row) bool { return (*kept)[row.Shape] }) {
		return false, nil
	}
	for _, column := range numbers {
		if err := r.readNumbers(p, column); err != nil {
			return false, err
		}
	}
	if topics {
		err = r.readTopics(p)
	}
	return true, err
}

// Search is Scan in the order that m asks for. It first finds where the selected rows are, from as few columns as
// will tell, and then fetches them a window at a time.
func (r *Reader) Search(m *logged.Matcher, visit func(*logged.Table) bool) error {
	pages, err := r.guardedPagesFor(m)
	if err != nil {
		return err
	}
	found, err := r.locate(pages, m)
	if m.NewestFirst {
		slices.Reverse(found)
	}
	var window logged.Table
	for size := min(cmp.Or(m.Wanted, mostAtOnce), mostAtOnce); err == nil && len(found) > 0; {
		part := found[:min(size, len(found))]
		if err = r.fetch(pages, m, part, &window); err == nil && !visit(&window) {
			break
		}
		found, size = found[len(part):], min(16*size, mostAtOnce)
	}
	return err
}

// spot is a row's page, among those searched, and its place there.
type spot uint32

func spotOf(page, row int) spot { return spot(page*pageRows + row) }

// locate returns the spots of the selected rows, in the order of the log.
func (r *Reader) locate(pages []page, m *logged.Matcher) ([]spot, error) {
	var (
		kept    []bool
		numbers = []int{seqColumn}
		timed   = !m.Since.IsZero() || !m.Until.IsZero()
		found   = spots{rows: r.rows()}
	)
	if timed {
		numbers = append(numbers, firstColumn, durationColumn)
	}
	for number, p := range pages {
		some, err := r.load(p, m, &kept, numbers, len(m.Topics) > 0)
		if err != nil {
			return nil, err
		}
		for i := 0; some && i < len(r.table.Rows); i++ {
			row := &r.table.Rows[i]
			offset := row.Seq - r.Marks.Before().Seq - 1
			if offset >= found.rows {
				return nil, logged.Damaged("it holds a row %d, which lies outside it", row.Seq)
			}
			if kept[row.Shape] && m.KeepsSeq(row.Seq) && (!timed || m.Overlaps(row.First, row.Last)) &&
				m.KeepsTopic(r.table.Topic(row)) {
				found.add(offset, spotOf(number, i))
			}
		}
	}
	ordered := found.inOrder()
	if len(ordered) != found.count {
		return nil, logged.Damaged("some of its rows have the same seq")
	}
	return ordered, nil
}

// spots sorts by seq: a few by comparing, and many by putting each in its place.
type spots struct {
	rows  uint64 // of the segment
	count int
	few   []uint64 // the row's offset in the segment, then its spot
	many  []spot   // by offset, one more than the spot
}

func (s *spots) add(offset uint64, at spot) {
	if s.count++; s.many != nil {
		s.many[offset] = at + 1
		return
	}
	if s.few = append(s.few, offset<<32|uint64(at)); uint64(len(s.few)) > s.rows/64 {
		s.many = make([]spot, s.rows)
		for _, entry := range s.few {
			s.many[entry>>32] = spot(entry) + 1
		}
		s.few = nil
	}
}

func (s *spots) inOrder() []spot {
	ordered := s.many[:0]
	for _, at := range s.many {
		if at != 0 {
			ordered = append(ordered, at-1)
		}
	}
	slices.Sort(s.few)
	for _, entry := range s.few {
		ordered = append(ordered, spot(entry))
	}
	return ordered
}

// fetch fills window with the rows at wanted, in that order, and reads each page once for it.
func (r *Reader) fetch(pages []page, m *logged.Matcher, wanted []spot, window *logged.Table) error {
	ends := make([]uint32, len(pages)+1)
	for _, at := range wanted {
		ends[at/pageRows+1]++
	}
	for i := range pages {
		ends[i+1] += ends[i]
	}
	byPage := make([]uint32, len(wanted)) // places in wanted
	for i, at := range wanted {
		byPage[ends[at/pageRows]] = uint32(i)
		ends[at/pageRows]++
	}
	window.Reset(nil)
	window.Rows = slices.Grow(window.Rows, len(wanted))[:len(wanted)]
	var kept []bool
	for number, start := 0, uint32(0); number < len(pages); number, start = number+1, ends[number] {
		if start == ends[number] {
			continue
		}
		if _, err := r.load(pages[number], m, &kept, allNumbers, true); err != nil {
			return err
		}
		for _, i := range byPage[start:ends[number]] {
			row := &r.table.Rows[wanted[i]%pageRows]
			window.Rows[i] = *row
			window.SetTopic(&window.Rows[i], r.table.Topic(row))
		}
	}
	window.Shapes = r.shapes.List
	return nil
}
