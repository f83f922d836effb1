package segment

import (
	"slices"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
)

// mostAtOnce bounds the rows that are brought back into the order of the log together, and so a search's memory.
const mostAtOnce = 1 << 20

// Scan calls visit with the rows that m selects, some at a time and in no stated order, until it returns false.
func (r *Reader) Scan(m *logged.Matcher, visit func(*logged.Table) bool) error {
	s, err := r.newSearch(m)
	for i := 0; err == nil && i < len(s.pages); i++ {
		var some bool
		some, err = s.load(s.pages[i], allNumbers, true)
		if !some || err != nil {
			continue
		}
		m.Narrow(&r.table, s.kept)
		if len(r.table.Rows) > 0 && !visit(&r.table) {
			break
		}
	}
	return err
}

var allNumbers = []int{seqColumn, firstColumn, durationColumn, countColumn, revisionColumn}

// search is a Matcher at work on a segment.
type search struct {
	*Reader
	*logged.Matcher
	pages []page // that may hold its rows
	kept  []bool // for each shape so far, whether it is selected
}

func (r *Reader) newSearch(m *logged.Matcher) (s *search, err error) {
	defer guard(&err)
	s = &search{Reader: r, Matcher: m}
	s.pages, err = r.pagesFor(m)
	return s, err
}

// selectsAny reads the shapes of p, and reports whether any is selected.
func (s *search) selectsAny(p page) (bool, error) {
	if err := s.readShapes(p); err != nil {
		return false, err
	}
	s.kept = s.KeptShapes(s.kept, s.shapes.List)
	for _, shape := range s.shapeOf {
		if s.kept[shape] {
			return true, nil
		}
	}
	return false, nil
}

// load makes p the page at hand, with the columns asked for, if any of its shapes is selected.
func (s *search) load(p page, numbers []int, topics bool) (some bool, err error) {
	defer guard(&err)
	some, err = s.selectsAny(p)
	if !some {
		return false, err
	}
	s.table.Reset(s.shapes.List)
	s.table.Rows = slices.Grow(s.table.Rows, p.size)[:p.size]
	for i, shape := range s.shapeOf {
		s.table.Rows[i].Shape = shape
	}
	for _, column := range numbers {
		if err := s.readNumbers(p, column); err != nil {
			return false, err
		}
	}
	if topics {
		err = s.readTopics(p)
	}
	return true, err
}

// Search is Scan in the order that m asks for. It first finds where the selected rows are, from as few columns as
// will tell, and then fetches them a window at a time.
func (r *Reader) Search(m *logged.Matcher, visit func(*logged.Table) bool) error {
	s, err := r.newSearch(m)
	if err != nil {
		return err
	}
	var (
		window logged.Table
		done   int
		size   = mostAtOnce
	)
	if 0 < m.Wanted && m.Wanted <= pageRows {
		first, err := s.locateFirst(m.Wanted)
		if err == nil && len(first) > 0 {
			err = s.fetch(first, &window)
		}
		if err != nil || len(first) == 0 || !visit(&window) || len(first) < m.Wanted {
			return err
		}
		done, size = len(first), 16*m.Wanted
	}
	found, err := s.locateAll()
	for found = found[min(done, len(found)):]; err == nil && len(found) > 0; size = min(16*size, mostAtOnce) {
		part := found[:min(size, len(found))]
		err = s.fetch(part, &window)
		if err == nil && !visit(&window) {
			break
		}
		found = found[len(part):]
	}
	return err
}

// fetch fills window with the rows at wanted, in that order, and reads each page once for it.
func (s *search) fetch(wanted []spot, window *logged.Table) error {
	pages := s.pages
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
	for number, start := 0, uint32(0); number < len(pages); number, start = number+1, ends[number] {
		if start == ends[number] {
			continue
		}
		if _, err := s.load(pages[number], allNumbers, true); err != nil {
			return err
		}
		for _, i := range byPage[start:ends[number]] {
			row := &s.table.Rows[wanted[i]%pageRows]
			window.Rows[i] = *row
			window.SetTopic(&window.Rows[i], s.table.Topic(row))
		}
	}
	window.Shapes = s.shapes.List
	return nil
}
