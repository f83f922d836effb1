package pmap

import (
	"strconv"
	"testing"
)

func TestGetManyFindsWhatGetFinds(t *testing.T) {
	var maps []Map[int]
	for _, size := range []int{0, 1, 40, 5000} {
		var m Map[int]
		edit := NewEdit()
		for i := range size {
			m = m.With(edit, strconv.Itoa(i), i+1)
		}
		maps = append(maps, m, m.With(NewEdit(), "", -1))
	}
	values := make([]int, len(maps))
	for round := range 6000 {
		keys := make([][]byte, len(maps))
		for i := range keys {
			if (round+i)%7 > 0 {
				keys[i] = []byte(strconv.Itoa(round / (1 + i%3)))
			}
		}
		GetMany(maps, keys, values)
		for i, m := range maps {
			if want, _ := m.Get(string(keys[i])); values[i] != want {
				t.Fatalf("map %d has %d under %q, and GetMany found %d", i, want, keys[i], values[i])
			}
		}
	}
}
