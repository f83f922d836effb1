package wal

import (
	"encoding/binary"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/varint"
	"github.com/telos-mqtt/telos/policies"
)

// fullFrame is the size at which a frame takes no further decision.
const fullFrame = 48 << 10

// What follows a record's flags. Without its flag, each is as in the record before, or the usual.
const (
	hasShape = 1 << iota
	hasRevision
	hasFirst
	hasCount
	hasDuration
)

// NewFrame encodes the first of decisions in room, for Append. It returns those that are left for the next frame.
func NewFrame(room []byte, decisions []policies.Decision) (frame []byte, rest []policies.Decision) {
	frame = append(room[:0], make([]byte, frameHead)...)
	var (
		before    *policies.Decision
		revision  uint64
		lastFirst int64
	)
	for rest = decisions; len(rest) > 0 && len(frame) < fullFrame; before, rest = &rest[0], rest[1:] {
		d, flagsAt := &rest[0], len(frame)
		frame = append(frame, 0)
		if before == nil || !sameShape(d, before) {
			frame[flagsAt] |= hasShape
			frame = appendShape(frame, d)
		}
		if d.Revision != revision {
			frame[flagsAt] |= hasRevision
			frame, revision = binary.AppendUvarint(frame, d.Revision), d.Revision
		}
		first := d.First.UnixMicro()
		if first != lastFirst {
			frame[flagsAt] |= hasFirst
			frame, lastFirst = binary.AppendVarint(frame, first-lastFirst), first
		}
		if d.Count != 1 {
			frame[flagsAt] |= hasCount
			frame = binary.AppendUvarint(frame, d.Count)
		}
		if duration := d.Last.UnixMicro() - first; duration != 0 {
			frame[flagsAt] |= hasDuration
			frame = binary.AppendVarint(frame, duration)
		}
		frame = varint.AppendText(binary.AppendUvarint(frame, d.Stamp), d.Topic)
	}
	return frame, rest
}

func sameShape(a, b *policies.Decision) bool {
	return a.Client == b.Client && a.Purpose == b.Purpose && a.Verdict == b.Verdict && a.Kind == b.Kind &&
		a.Detail == b.Detail && a.Basis == b.Basis && a.Principal == b.Principal
}

// appendShape puts the shape's length before it, so that a reader can look it up without taking it apart.
func appendShape(dst []byte, d *policies.Decision) []byte {
	shape := logged.Shape{
		Kind: d.Kind, Client: d.Client, Principal: d.Principal, Purpose: d.Purpose, Verdict: d.Verdict,
		Basis: d.Basis, Detail: d.Detail,
	}
	start := len(dst) + 4
	dst = shape.Append(append(dst, 0, 0, 0, 0))
	binary.LittleEndian.PutUint32(dst[start-4:], uint32(len(dst)-start))
	return dst
}
