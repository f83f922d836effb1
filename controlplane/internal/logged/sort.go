package logged

import (
	"bytes"
	"encoding/binary"
	"slices"
)

// Sorter puts tables in the order of their topics, and keeps its room from one to the next. It is a radix sort,
// since a fleet's topics share long prefixes, which comparing would read again and again.
type Sorter struct {
	keys, spare []sortKey
	rows        []Row
}

type sortKey struct {
	word uint64 // eight bytes of the topic
	row  uint32
}

// Sort orders the rows of t by topic. Those on one topic keep their order.
func (s *Sorter) Sort(t *Table) {
	n := len(t.Rows)
	s.keys, s.spare = slices.Grow(s.keys[:0], n)[:n], slices.Grow(s.spare[:0], n)[:n]
	for i := range s.keys {
		s.keys[i].row = uint32(i)
	}
	s.sortFrom(t, s.keys, 0)
	s.rows = slices.Grow(s.rows[:0], n)
	for _, key := range s.keys {
		s.rows = append(s.rows, t.Rows[key.row])
	}
	t.Rows, s.rows = s.rows, t.Rows
}

// sortFrom sorts keys whose topics agree in their first depth bytes.
func (s *Sorter) sortFrom(t *Table, keys []sortKey, depth int) {
	const mostCompared = 24
	if len(keys) <= mostCompared {
		slices.SortStableFunc(keys, func(a, b sortKey) int {
			return bytes.Compare(t.Topic(&t.Rows[a.row]), t.Topic(&t.Rows[b.row]))
		})
		return
	}
	var varying uint64
	for i := range keys {
		keys[i].word = wordAt(t.Topic(&t.Rows[keys[i].row]), depth)
		varying |= keys[i].word ^ keys[0].word
	}
	s.sortWords(keys, varying)
	for len(keys) > 0 {
		same := 1
		for same < len(keys) && keys[same].word == keys[0].word {
			same++
		}
		// No topic holds a NUL, so one at the end of the word means that these topics have ended.
		if same > 1 && byte(keys[0].word) != 0 {
			s.sortFrom(t, keys[:same], depth+8)
		}
		keys = keys[same:]
	}
}

func wordAt(topic []byte, depth int) uint64 {
	if len(topic) >= depth+8 {
		return binary.BigEndian.Uint64(topic[depth:])
	}
	var padded [8]byte
	copy(padded[:], topic[min(depth, len(topic)):])
	return binary.BigEndian.Uint64(padded[:])
}

// sortWords makes one counting pass for each byte in which the words differ.
func (s *Sorter) sortWords(keys []sortKey, varying uint64) {
	from, to := keys, s.spare[:len(keys)]
	for shift := 0; shift < 64; shift += 8 {
		if byte(varying>>shift) == 0 {
			continue
		}
		var places [256]uint32
		for i := range from {
			places[byte(from[i].word>>shift)]++
		}
		next := uint32(0)
		for digit, count := range places {
			places[digit], next = next, next+count
		}
		for _, key := range from {
			digit := byte(key.word >> shift)
			to[places[digit]] = key
			places[digit]++
		}
		from, to = to, from
	}
	if &from[0] != &keys[0] {
		copy(keys, from)
	}
}
