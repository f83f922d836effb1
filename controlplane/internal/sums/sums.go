package sums

import (
	"encoding/binary"

	"github.com/telos-mqtt/telos/controlplane/internal/varint"
	"github.com/telos-mqtt/telos/policies"
)

const version = 1

// Sums counts the messages of a part of the log by route, verdict and time.
type Sums struct {
	Grain Grain
	Start int64 // of the first tick, in Unix seconds; a multiple of Tick
	Tick  int64 // in seconds
	Flows []*Flow
}

// Flow is the messages on one route that were all delivered, or all denied.
type Flow struct {
	Route
	Allowed bool
	Counts  []uint64 // for each tick; it ends with the last that has any
}

func (f *Flow) add(tick int, count uint64) {
	if tick >= len(f.Counts) {
		f.Counts = append(f.Counts, make([]uint64, tick+1-len(f.Counts))...)
	}
	f.Counts[tick] += count
}

func (s *Sums) encode() []byte {
	dst := binary.AppendVarint(binary.AppendVarint([]byte{version}, int64(s.Grain)), s.Start)
	dst = varint.Append(dst, uint64(s.Tick), uint64(len(s.Flows)))
	for _, f := range s.Flows {
		dst = varint.AppendText(varint.AppendText(varint.AppendBool(dst, f.Allowed), f.Topic), f.Purpose)
		dst = varint.AppendText(varint.AppendText(dst, f.Client), f.Principal)
		dst = varint.Append(varint.Append(dst, uint64(len(f.Counts))), f.Counts...)
	}
	return dst
}

// Decode reads what a Builder made. It returns nil if there is nothing that it can read, and the rows must do.
func Decode(data []byte) *Sums {
	r := varint.Reader{Data: data}
	if r.Uint() != version {
		return nil
	}
	s := &Sums{Grain: Grain(r.Int()), Start: r.Int(), Tick: int64(r.Uint())}
	for range r.Count() {
		f := &Flow{Allowed: r.Bool(), Route: Route{r.String(), policies.Purpose(r.String()), r.String(), r.String()}}
		f.Counts = make([]uint64, r.Count())
		for i := range f.Counts {
			f.Counts[i] = r.Uint()
		}
		s.Flows = append(s.Flows, f)
	}
	if r.Failed || s.Tick < 1 {
		return nil
	}
	return s
}
