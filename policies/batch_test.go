package policies

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
)

func contentsOf(s *Snapshot) map[string]any {
	contents := map[string]any{"counts": s.Counts()}
	for r := range s.Reservations() {
		contents["reserved "+string(r.Filter)] = r
	}
	for w := range s.Withdrawals() {
		contents["withdrawn "+string(w.Filter)] = w
	}
	return contents
}

func batchOn(s *Snapshot, rows map[Filter]Change) *Batch {
	b, _ := s.NewBatch(func(add func(*Change)) error {
		for _, c := range rows {
			add(&c)
		}
		return nil
	})
	return b
}

func TestABatchAmountsToItsRowsWhateverHappensWhileItWaits(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 1))
		kinds := []ChangeKind{Reserve, Reserve, Unreserve, Withdraw, Lift}
		draw := func(kind ChangeKind) Change {
			purposes := []Purpose{Purpose(fmt.Sprint("p", random.IntN(3)))}
			filter := fmt.Sprint([]string{"a/", "+/"}[random.IntN(2)], random.IntN(60),
				[]string{"", "/#"}[random.IntN(2)])
			return Change{Kind: kind, Filter: Filter(filter), Allow: purposes, Purposes: purposes}
		}
		s := NewSnapshot(Options{Flat: seed%4 == 0, NoCache: true})
		change := func(count int) {
			for range count {
				s = s.Apply(s.Revision()+1, draw(kinds[random.IntN(len(kinds))]))
			}
		}
		early := s
		change(random.IntN(150))
		since, rows := s, map[Filter]Change{}
		for range 100 {
			c := draw(Reserve)
			rows[c.Filter] = c
		}
		batch, before := batchOn(since, rows), contentsOf(since)
		for range 3 {
			change(random.IntN(30))
			if random.IntN(20) == 0 {
				s = s.Apply(s.Revision()+1, Change{Kind: Clear})
			}
			batch, _ = batch.Onto(s, math.MaxInt)
		}

		overtaken, kept := batch.Overtaken(), maps.Clone(rows)
		for filter := range rows {
			was, _ := since.Reservation(filter)
			is, _ := s.Reservation(filter)
			if slices.Contains(overtaken, filter) {
				delete(kept, filter)
			} else if was.Revision != is.Revision {
				t.Fatalf("seed %d: the import would undo the change to %s", seed, filter)
			}
		}
		want := contentsOf(s.Apply(s.Revision()+1, slices.Collect(maps.Values(kept))...))
		// Another node builds its batch on whatever revision it has reached.
		for _, b := range []*Batch{batch, batchOn(early, rows), batchOn(s, rows)} {
			got := contentsOf(s.Apply(s.Revision()+1, Change{Kind: Import, Batch: b.Except(overtaken)}))
			if !reflect.DeepEqual(got, want) {
				t.Fatalf("seed %d: got %v, want %v", seed, got, want)
			}
		}
		if !reflect.DeepEqual(contentsOf(since), before) {
			t.Fatalf("seed %d: the batch changed the snapshot that it was built on", seed)
		}
	}
}

func TestABatchFollowsOnlyWhatHasChanged(t *testing.T) {
	var fleet []Change
	for i := range 5000 {
		fleet = append(fleet, Change{Kind: Reserve, Filter: Filter(fmt.Sprint("cars/", i))})
	}
	s := NewSnapshot(Options{NoCache: true}).Apply(1, fleet...)
	batch := batchOn(s, map[Filter]Change{"cars/1": fleet[1], "cars/9": fleet[9]})
	s = s.Apply(2, fleet[:3]...)
	if _, near := batch.Onto(s, 2); near {
		t.Error("three changes passed for two")
	}
	moved, near := batch.Onto(s, 3)
	if !near || !slices.Equal(moved.Overtaken(), []Filter{"cars/1"}) {
		t.Errorf("near is %v, and the batch %+v", near, moved)
	}
}
