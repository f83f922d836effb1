package segment

import (
	"cmp"
	"slices"

	"github.com/parquet-go/parquet-go"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
)

// spot is a row's page, among those searched, and its place there.
type spot uint32

// locate calls found with the offset in the segment, and the spot, of each selected row of a page.
func (s *search) locate(number int, found func(offset uint64, at spot)) (err error) {
	defer guard(&err)
	p, first, outside := s.pages[number], s.Marks.Before().Seq+1, false
	take := func(i int, seq uint64) {
		if s.kept[s.shapeOf[i]] && s.KeepsSeq(seq) {
			outside = outside || seq-first >= s.rows()
			if !outside {
				found(seq-first, spot(number*pageRows+i))
			}
		}
	}
	if timed := !s.Since.IsZero() || !s.Until.IsZero(); timed || len(s.Topics) > 0 {
		err = s.locateByRows(p, timed, take)
	} else {
		err = s.locateByShapes(p, take)
	}
	if outside {
		return logged.Damaged("it holds rows that lie outside it")
	}
	return err
}

func (s *search) locateByRows(p page, timed bool, take func(i int, seq uint64)) error {
	numbers := allNumbers[:1]
	if timed {
		numbers = allNumbers[:3]
	}
	some, err := s.load(p, numbers, len(s.Topics) > 0)
	for i := 0; some && err == nil && i < p.size; i++ {
		row := &s.table.Rows[i]
		if (!timed || s.Overlaps(row.First, row.Last)) && (len(s.Topics) == 0 || s.KeepsTopic(s.table.Topic(row))) {
			take(i, row.Seq)
		}
	}
	return err
}

func (s *search) locateByShapes(p page, take func(i int, seq uint64)) error {
	if some, err := s.selectsAny(p); !some {
		return err
	}
	return p.read(seqColumn, func(values parquet.Page) error {
		data := values.Data()
		for i, seq := range data.Int64() {
			if s.kept[s.shapeOf[i]] {
				take(i, uint64(seq))
			}
		}
		return p.checkSeqs(values)
	})
}

// locateFirst returns the spots of the first rows in the search's order. A batch's rows are numbered in the order of
// their topics, so the newest and the oldest each lie on a few pages, and the index says which.
func (s *search) locateFirst(count int) ([]spot, error) {
	start := s.Marks.Before().Seq + 1
	rank := func(offset uint64) uint64 {
		if s.NewestFirst {
			return s.rows() - 1 - offset
		}
		return offset
	}
	bestOf := func(number int) uint64 {
		p := &s.pages[number]
		return min(rank(p.leastSeq-start), rank(p.mostSeq-start))
	}
	order := make([]int, len(s.pages))
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(bestOf(a), bestOf(b)) })
	var best []uint64 // a row's rank, then its spot
	worst := s.rows()
	for _, number := range order {
		if bestOf(number) > worst {
			break
		}
		err := s.locate(number, func(offset uint64, at spot) {
			if rank(offset) < worst {
				best = append(best, rank(offset)<<32|uint64(at))
			}
		})
		if err != nil {
			return nil, err
		}
		if len(best) > count {
			slices.Sort(best)
			best, worst = best[:count], best[count-1]>>32
		}
	}
	slices.Sort(best)
	first := make([]spot, len(best))
	for i, entry := range best {
		first[i] = spot(entry)
	}
	return first, nil
}

// locateAll returns the spots of all selected rows, in the search's order.
func (s *search) locateAll() ([]spot, error) {
	found := spots{rows: s.rows()}
	for number := range s.pages {
		if err := s.locate(number, found.add); err != nil {
			return nil, err
		}
	}
	ordered := found.inOrder()
	if len(ordered) != found.count {
		return nil, logged.Damaged("some of its rows have the same seq")
	}
	if s.NewestFirst {
		slices.Reverse(ordered)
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
	s.count++
	if s.many != nil {
		s.many[offset] = at + 1
		return
	}
	s.few = append(s.few, offset<<32|uint64(at))
	if uint64(len(s.few)) > s.rows/64 {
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
