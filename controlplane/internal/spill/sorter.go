package spill

import (
	"errors"
	"slices"
	"strings"
)

const (
	// entryBytes is about what a key costs in memory beside its text.
	entryBytes = 128
	// fanIn is how many runs of one size are merged into one, so that few files are open and repeats take little disk.
	fanIn = 16
)

// Tally is what is known of one key.
type Tally struct {
	Allowed, Denied uint64
	First, Last     int64 // the least and the greatest that were given
}

// Add counts other in t.
func (t *Tally) Add(other Tally) {
	t.Allowed, t.Denied = t.Allowed+other.Allowed, t.Denied+other.Denied
	t.First, t.Last = min(t.First, other.First), max(t.Last, other.Last)
}

// Entry is a key with its Tally.
type Entry struct {
	Key string
	Tally
}

// Sorter takes keys with Add, and after Sort gives them back once, in the order of their bytes. It keeps its first
// error for Err, and does nothing after it. It is for one goroutine at a time.
type Sorter struct {
	dir    string
	budget int

	places  map[string]int // in entries
	entries []Entry
	bytes   int
	runs    []*run // those of a higher level first

	sorted *merger
	err    error
}

// New returns a Sorter that takes about budget bytes of memory, and puts its files in dir.
func New(dir string, budget int) *Sorter {
	return &Sorter{dir: dir, budget: budget, places: map[string]int{}}
}

// Add counts t under key, which it copies.
func (s *Sorter) Add(key []byte, t Tally) {
	place, known := s.places[string(key)]
	switch {
	case s.err != nil:
	case known:
		s.entries[place].Add(t)
	default:
		e := Entry{string(key), t}
		s.places[e.Key], s.entries = len(s.entries), append(s.entries, e)
		s.bytes += len(key) + entryBytes
		if s.bytes > s.budget {
			s.err = s.spill()
		}
	}
}

func (s *Sorter) inMemory() source {
	slices.SortFunc(s.entries, func(a, b Entry) int { return strings.Compare(a.Key, b.Key) })
	return &sliceSource{s.entries}
}

func (s *Sorter) spill() error {
	written, err := writeRun(s.dir, 0, newMerger(s.inMemory()))
	clear(s.places)
	s.entries, s.bytes = s.entries[:0], 0
	for err == nil {
		s.runs = append(s.runs, written)
		from := len(s.runs) - fanIn
		if from < 0 || s.runs[from].level != written.level {
			break
		}
		written, err = writeRun(s.dir, written.level+1, newMerger(sourcesOf(s.runs[from:])...))
		s.closeRuns(from)
	}
	return err
}

// Sort ends the adding.
func (s *Sorter) Sort() {
	s.places, s.sorted = nil, newMerger(append(sourcesOf(s.runs), s.inMemory())...)
}

// Has reports whether there is a next key, and it begins with prefix.
func (s *Sorter) Has(prefix string) bool {
	key, some := s.sorted.peek()
	return some && s.Err() == nil && strings.HasPrefix(key, prefix)
}

// Next takes the next key, which Has must have found.
func (s *Sorter) Next() Entry { return s.sorted.next() }

// Err returns why keys are missing, or nil.
func (s *Sorter) Err() error {
	if s.sorted == nil {
		return s.err
	}
	return errors.Join(s.err, s.sorted.err)
}

// Close removes the files.
func (s *Sorter) Close() { s.closeRuns(0) }

func (s *Sorter) closeRuns(from int) {
	for _, r := range s.runs[from:] {
		r.close()
	}
	s.runs = s.runs[:from]
}
