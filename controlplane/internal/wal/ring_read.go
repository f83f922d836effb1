package wal

import (
	"encoding/binary"
	"hash/crc32"
	"runtime/debug"
	"slices"
)

// Read calls visit with the body of each frame from a position on, until it has read most bytes or visit returns
// false. It returns the position after the last, and how many bytes it passed over because they were damaged.
func (r *Ring) Read(from, most uint64, visit func(body []byte) bool) (to, damaged uint64) {
	var room []byte
	end := r.Written()
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		// A disk that cannot be read, or a file that has been cut short, must not end the process.
		switch cause := recover().(type) {
		case nil:
		case interface{ Addr() uintptr }:
			to, damaged = end, damaged+end-to
		default:
			panic(cause)
		}
	}()
	for to = from; to < end && to-from < most; {
		body, sound := r.frameAt(to, end, &room)
		if !sound {
			// Frames know their positions, so the next sound one can be found.
			to, damaged = to+4, damaged+4
			continue
		}
		to += padded(len(body))
		if !visit(body) {
			break
		}
	}
	return to, damaged
}

func (r *Ring) frameAt(position, end uint64, room *[]byte) (body []byte, sound bool) {
	head := r.bytesAt(position, frameHead, room)
	size, checksum := int(binary.LittleEndian.Uint32(head[4:])), binary.LittleEndian.Uint32(head[8:])
	if binary.LittleEndian.Uint32(head) != uint32(position) || size == 0 || position+padded(size) > end {
		return nil, false
	}
	body = r.bytesAt(position+frameHead, size, room)
	return body, crc32.Checksum(body, castagnoli)^r.salt == checksum
}

// bytesAt uses room only for bytes that go round the end.
func (r *Ring) bytesAt(position uint64, size int, room *[]byte) []byte {
	tail := r.body[position%r.Size():]
	if len(tail) >= size {
		return tail[:size]
	}
	*room = append(append(slices.Grow((*room)[:0], size), tail...), r.body[:size-len(tail)]...)
	return *room
}

// findEnd takes in the frames that the header does not know of, because it is damaged or missed the disk.
func (r *Ring) findEnd() {
	var room []byte
	for {
		body, sound := r.frameAt(r.Written(), r.Released()+r.Size(), &room)
		if !sound {
			return
		}
		r.setField(atWritten, r.written.Add(padded(len(body))))
	}
}
