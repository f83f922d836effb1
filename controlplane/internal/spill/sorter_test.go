package spill

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func drain(s *Sorter) (entries []Entry) {
	for s.Sort(); s.Has(""); {
		entries = append(entries, s.Next())
	}
	return entries
}

func TestAnyBudgetGivesTheSameSums(t *testing.T) {
	for _, budget := range []int{1 << 20, 50 * entryBytes, 5 * entryBytes} {
		dir, random, sums := t.TempDir(), rand.New(rand.NewPCG(1, 2)), map[string]Tally{}
		s := New(dir, budget)
		for range 3000 {
			key, at := fmt.Sprint(random.IntN(700)), random.Int64N(2000)-1000
			s.Add([]byte(key), Tally{1, 2, at, at})
			sum, known := sums[key]
			if !known {
				sum.First, sum.Last = at, at
			}
			sums[key] = Tally{sum.Allowed + 1, sum.Denied + 2, min(sum.First, at), max(sum.Last, at)}
			if s.bytes > budget || len(s.runs) >= 3*fanIn {
				t.Fatalf("a budget of %d holds %d bytes and %d files", budget, s.bytes, len(s.runs))
			}
		}
		var want []Entry
		for _, key := range slices.Sorted(maps.Keys(sums)) {
			want = append(want, Entry{key, sums[key]})
		}
		got := drain(s)
		if !slices.Equal(got, want) || s.Err() != nil {
			t.Errorf("a budget of %d gives %d entries and %v, which are not the %d wanted",
				budget, len(got), s.Err(), len(want))
		}
		s.Close()
		left, _ := os.ReadDir(dir)
		if len(left) > 0 {
			t.Errorf("a budget of %d leaves %v behind", budget, left)
		}
	}
}

func TestAFailingFileIsAnError(t *testing.T) {
	unwritable, cut := New(filepath.Join(t.TempDir(), "missing"), 0), New(t.TempDir(), 0)
	defer cut.Close()
	unwritable.Add([]byte("a"), Tally{})
	cut.Add([]byte("a"), Tally{})
	err := cut.runs[0].file.Truncate(0)
	if err != nil {
		t.Fatal(err)
	}
	for name, s := range map[string]*Sorter{"cannot be written": unwritable, "is cut short": cut} {
		if len(drain(s)) > 0 || s.Err() == nil {
			t.Errorf("a file that %s goes unnoticed", name)
		}
	}
}
