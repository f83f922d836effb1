package pmap

import (
	"maps"
	"math/rand/v2"
	"strconv"
	"testing"
)

func TestOldVersionsNeverChange(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var (
		versions []Map[int]
		wants    []map[string]int
		m        Map[int]
	)
	want := map[string]int{}
	for round := range 200 {
		edit := NewEdit()
		for range random.IntN(40) {
			key := strconv.Itoa(random.IntN(600))
			if random.IntN(3) == 0 || round > 150 {
				m = m.Without(edit, key)
				delete(want, key)
			} else {
				m, want[key] = m.With(edit, key, round), round
			}
		}
		versions, wants = append(versions, m), append(wants, maps.Clone(want))
	}
	for i, version := range versions {
		if got := maps.Collect(version.All); !maps.Equal(got, wants[i]) {
			t.Fatalf("version %d holds %v, want %v", i, got, wants[i])
		}
		for k := range 600 {
			key := strconv.Itoa(k)
			got, ok := version.Get(key)
			if value, has := wants[i][key]; ok != has || got != value {
				t.Fatalf("version %d: Get(%s) = %d, %t, want %d, %t", i, key, got, ok, value, has)
			}
		}
	}
}

func TestKeysWithOneHash(t *testing.T) {
	same := func(string) uint64 { return 7 }
	keys := []string{"a", "b", "c"}
	var root *node[int]
	for i, key := range keys {
		root = root.with(NewEdit(), same, 0, key, i)
	}
	for i, key := range keys {
		if got, ok := root.get(7, key); !ok || got != i {
			t.Fatalf("get(%s) = %d, %t, want %d", key, got, ok, i)
		}
		root = root.without(NewEdit(), 7, 0, key)
	}
	if root != nil {
		t.Fatalf("after removing every key the root is %+v", root)
	}
}
