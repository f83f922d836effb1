package message

import "time"

// A stamp tells a message from every other in a cluster, and says which of two retained messages is the newer. Its
// high bits count microseconds since StampEpoch. Its low StampNodeBits bits keep the stamps of different nodes apart.

// StampNodeBits is how many low bits of a stamp depend on the node that made it.
const StampNodeBits = 12

// StampEpoch is the time that stamps count from.
var StampEpoch = time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)

// Stamp returns m's stamp. It is 0 for a message that a single server has not yet stored and read again.
func (m *Message) Stamp() uint64 { return m.stamp }

// SetStamp must be called before m is routed, while no other goroutine has it.
func (m *Message) SetStamp(stamp uint64) { m.stamp = stamp }

// stampAt returns a stamp that only keeps the time of publication, for a message that has none from a cluster.
func stampAt(unixMicros int64) uint64 {
	return uint64(max(unixMicros-StampEpoch.UnixMicro(), 0)) << StampNodeBits
}

// unixMicrosOf undoes stampAt.
func unixMicrosOf(stamp uint64) int64 {
	if stamp == 0 {
		return 0
	}
	return StampEpoch.UnixMicro() + int64(stamp>>StampNodeBits)
}
