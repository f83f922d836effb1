package regopolicy

import (
	"maps"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/policies"
)

// fewFilters are as quick to try as to look up, so they get no index.
const fewFilters = 8

// filterIndex is one part of data.telos.state.index, which index.rego describes.
type filterIndex struct {
	Shapes  [][]string      `json:"shapes"`
	Witness policies.Filter `json:"witness"`
}

type stateIndex struct {
	Reservations *filterIndex `json:"reservations,omitempty"`
	Withdrawals  *filterIndex `json:"withdrawals,omitempty"`
}

func indexOf[V any](byFilter map[policies.Filter]V) *filterIndex {
	if len(byFilter) <= fewFilters {
		return nil
	}
	var (
		index  filterIndex
		shape  []byte
		shapes = map[string]bool{}
	)
	for filter := range byFilter {
		shape = shape[:0]
		for level := range strings.SplitSeq(string(filter), "/") {
			if level != "+" && level != "#" {
				level = "="
			}
			shape = append(shape, level...)
		}
		shapes[string(shape)], index.Witness = true, max(index.Witness, filter)
	}
	for _, shape := range slices.Sorted(maps.Keys(shapes)) {
		index.Shapes = append(index.Shapes, strings.Split(shape, ""))
	}
	return &index
}
