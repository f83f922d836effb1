package bulk

import (
	"encoding/binary"

	"github.com/telos-mqtt/telos/controlplane/internal/input"
	"github.com/telos-mqtt/telos/policies"
)

// memo remembers what some texts were read as. A fleet's file repeats a few lists of purposes a million times, and
// its rows then share them.
type memo[T any] map[string]T

func (m *memo[T]) get(text []byte, read func() (T, error)) (T, error) {
	const mostKept, longestKept = 1024, 4096
	if known, ok := (*m)[string(text)]; ok {
		return known, nil
	}
	value, err := read()
	if *m == nil || len(*m) == mostKept {
		*m = memo[T]{}
	}
	if err == nil && len(text) <= longestKept {
		(*m)[string(text)] = value
	}
	return value, err
}

func (im *importer) parsePurposes(column string, list []string) ([]policies.Purpose, error) {
	text := make([]byte, 0, 256)
	for _, purpose := range list {
		text = append(binary.AppendUvarint(text, uint64(len(purpose))), purpose...)
	}
	return im.purposes.get(text, func() ([]policies.Purpose, error) { return input.Purposes(column, list) })
}
