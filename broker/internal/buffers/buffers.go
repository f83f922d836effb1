package buffers

import (
	"math/bits"
	"strings"
	"sync"
	"unsafe"
)

// Smallest is the least room that a Buffer has.
const Smallest = 512

// pools[i] holds buffers with room for 1<<i bytes. The collector empties a pool that is not used.
var pools [bits.UintSize]sync.Pool

// Buffer is borrowed memory. Its spare room holds what earlier borrowers left, which may be other clients' data.
type Buffer struct {
	Bytes []byte
	own   bool
}

// Get returns an empty Buffer with room for at least size bytes.
func Get(size int) *Buffer {
	class := bits.Len(uint(max(size, Smallest) - 1))
	b, ok := pools[class].Get().(*Buffer)
	if !ok {
		b = &Buffer{Bytes: make([]byte, 0, 1<<class)}
	}
	return b
}

// GetOwn returns an empty Buffer with room for exactly size bytes, at least one. It is never lent to anybody else, so
// its bytes may be kept after Free.
func GetOwn(size int) *Buffer {
	// A Builder is the one way to get memory that has not been cleared, which takes almost as long as filling it.
	// Nothing uses the Builder or its string afterwards.
	var room strings.Builder
	room.Grow(size)
	room.WriteByte(0)
	return &Buffer{Bytes: unsafe.Slice(unsafe.StringData(room.String()), size)[:0], own: true}
}

// IsOwn reports whether b came from GetOwn.
func (b *Buffer) IsOwn() bool { return b != nil && b.own }

// Free gives b back. Unless it IsOwn, nothing may refer to its bytes afterwards. A nil Buffer needs no freeing.
func (b *Buffer) Free() {
	if b != nil && !b.own {
		b.Bytes = b.Bytes[:0]
		pools[bits.Len(uint(cap(b.Bytes)))-1].Put(b)
	}
}

// Append returns a Buffer that holds b's bytes and then p. It replaces b, which may be nil.
func (b *Buffer) Append(p []byte) *Buffer {
	if b == nil {
		b = Get(len(p))
	}
	if size := len(b.Bytes) + len(p); size > cap(b.Bytes) {
		larger := Get(size)
		larger.Bytes = append(larger.Bytes, b.Bytes...)
		b.Free()
		b = larger
	}
	b.Bytes = append(b.Bytes, p...)
	return b
}
