package buffers

import (
	"math/bits"
	"sync"
)

// Smallest is the least room that a Buffer has.
const Smallest = 512

// pools[i] holds buffers with room for 1<<i bytes. The collector empties a pool that is not used.
var pools [bits.UintSize]sync.Pool

// Buffer is borrowed memory. Its spare room holds what earlier borrowers left, which may be other clients' data.
type Buffer struct{ Bytes []byte }

// Get returns an empty Buffer with room for at least size bytes.
func Get(size int) *Buffer {
	class := bits.Len(uint(max(size, Smallest) - 1))
	b, ok := pools[class].Get().(*Buffer)
	if !ok {
		b = &Buffer{make([]byte, 0, 1<<class)}
	}
	return b
}

// Free gives b back. Nothing may refer to its bytes afterwards. A nil Buffer needs no freeing.
func (b *Buffer) Free() {
	if b != nil {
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
