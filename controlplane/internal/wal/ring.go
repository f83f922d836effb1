package wal

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"runtime/debug"
	"sync"
	"sync/atomic"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
)

// The places of the header's fields. Numbers are little-endian.
const (
	magic   = "TELOSWAL"
	version = 1

	atVersion, atRun, atBoot         = 8, 16, 48
	atChecksum                       = 112 // of all before it
	atWritten, atReleased, atClosed  = 120, 128, 136
	atLost, atLostFrom, atLostUntil  = 144, 152, 160
	runBytes, bootBytes, headerBytes = 26, 64, 4096
)

// A frame is the low half of its position, its length and its checksum, and then its body, padded to four bytes.
const frameHead = 12

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// ErrNoRoom says that a frame was not appended.
var ErrNoRoom = errors.New("the write-ahead log has no room")

// Ring is the write-ahead log. Append, Lose and the getters may be called concurrently, and the rest by one goroutine.
type Ring struct {
	*mapping
	body []byte
	salt uint32 // keeps the frames of an earlier run from passing for this one's

	released atomic.Uint64
	written  atomic.Uint64
	mu       sync.Mutex // guards appending, and the header's fields
}

// Past is what a Ring found of the run before.
type Past struct {
	// Whole says that nothing that was appended can be missing: the run was closed, or the machine has stayed up.
	Whole bool
	// Damage is why the file could not be used, if it could not.
	Damage error
}

// Open maps the file at path, and makes one if there is none. If the disk has no room for it, the Ring is in memory
// alone, and Volatile says why.
func Open(path string) (*Ring, Past, error) {
	m, existed, err := openMapping(path)
	if err != nil {
		return nil, Past{}, err
	}
	r := &Ring{mapping: m, body: m.data[headerBytes:]}
	sound := crc32.Checksum(m.data[:atChecksum], castagnoli) == uint32(r.field(atChecksum)) && string(m.data[:8]) == magic
	written, released := r.field(atWritten), r.field(atReleased)
	switch {
	case sound && r.field(atVersion) > version:
		err = fmt.Errorf("%s has version %d and this Telos knows up to %d; run a newer Telos", path, r.field(atVersion), version)
		return nil, Past{}, errors.Join(err, m.close())
	case !sound || written-released > uint64(len(r.body)) || (written|released)%4 != 0:
		var past Past
		if existed {
			past.Damage = logged.Damaged("its header cannot be read")
		}
		r.Restart()
		return r, past, nil
	}
	boot := bootID()
	past := Past{Whole: r.field(atClosed) != 0 || boot != [bootBytes]byte{} && boot == [bootBytes]byte(m.data[atBoot:])}
	r.written.Store(written)
	r.released.Store(released)
	r.stamp()
	if !past.Whole {
		r.findEnd()
	}
	return r, past, nil
}

func (r *Ring) field(at int) uint64       { return binary.LittleEndian.Uint64(r.data[at:]) }
func (r *Ring) setField(at int, n uint64) { binary.LittleEndian.PutUint64(r.data[at:], n) }

// stamp marks the file as in use on this boot.
func (r *Ring) stamp() {
	boot := bootID()
	copy(r.data, magic)
	copy(r.data[atBoot:], boot[:])
	r.setField(atVersion, version)
	r.setField(atChecksum, uint64(crc32.Checksum(r.data[:atChecksum], castagnoli)))
	r.setField(atClosed, 0)
	r.salt = crc32.Checksum([]byte(r.Run()), castagnoli)
	_ = r.sync(headerBytes) // if this is lost, the next start finds the database ahead of the file
}

// Restart forgets all that the Ring holds, and begins a new run.
func (r *Ring) Restart() {
	clear(r.data[:headerBytes])
	copy(r.data[atRun:atRun+runBytes], rand.Text())
	r.written.Store(0)
	r.released.Store(0)
	r.stamp()
}

// Run names the series of positions.
func (r *Ring) Run() string { return string(r.data[atRun : atRun+runBytes]) }

// Size returns how many bytes the Ring can hold.
func (r *Ring) Size() uint64 { return uint64(len(r.body)) }

// Written returns the position after the last frame.
func (r *Ring) Written() uint64 { return r.written.Load() }

// Released returns the position before which nothing is needed any more.
func (r *Ring) Released() uint64 { return r.released.Load() }

// Used returns the bytes between the two.
func (r *Ring) Used() uint64 {
	released := r.released.Load() // first, so that it cannot pass the other
	return r.written.Load() - released
}

// Release lets all before position be overwritten.
func (r *Ring) Release(position uint64) {
	_ = r.guarded(func() { // if this is lost, the next start learns it from the database and the backlog
		position = max(position, r.Released())
		r.written.Store(max(position, r.Written()))
		r.released.Store(position)
		r.setField(atWritten, r.Written())
		r.setField(atReleased, position)
	})
}

// guarded runs work under the lock. A disk that fails, or a copy-on-write one that is full, answers a write to the
// mapping with a fault, which must not end the process.
func (r *Ring) guarded(work func()) (err error) {
	r.mu.Lock()
	was := debug.SetPanicOnFault(true)
	defer func() {
		debug.SetPanicOnFault(was)
		r.mu.Unlock()
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v", ErrNoRoom, cause)
		}
	}()
	work()
	return nil
}

// Append adds a frame that NewFrame began, unless the Ring would then hold more than most bytes.
func (r *Ring) Append(frame []byte, most uint64) error {
	size := len(frame) - frameHead
	binary.LittleEndian.PutUint32(frame[4:], uint32(size))
	binary.LittleEndian.PutUint32(frame[8:], crc32.Checksum(frame[frameHead:], castagnoli)^r.salt)
	refused := ErrNoRoom
	err := r.guarded(func() {
		start := r.Written()
		end := start + padded(size)
		if end-r.Released() > min(most, r.Size()) {
			return
		}
		binary.LittleEndian.PutUint32(frame, uint32(start))
		copy(r.body, frame[copy(r.body[start%r.Size():], frame):])
		r.setField(atWritten, end)
		r.written.Store(end)
		refused = nil
	})
	if err != nil {
		return err
	}
	return refused
}

func padded(size int) uint64 { return uint64(frameHead+size+3) &^ 3 }

// Loss counts decisions that found no room, with their span in Unix microseconds.
type Loss struct {
	Count       uint64
	From, Until int64
}

// Lose adds to the loss, which outlives the process as frames do.
func (r *Ring) Lose(more Loss) {
	_ = r.guarded(func() { // the metric counts them all the same
		if count := r.field(atLost); count > 0 {
			more.Count += count
			more.From, more.Until = min(more.From, int64(r.field(atLostFrom))), max(more.Until, int64(r.field(atLostUntil)))
		}
		r.setField(atLostFrom, uint64(more.From))
		r.setField(atLostUntil, uint64(more.Until))
		r.setField(atLost, more.Count)
	})
}

// Lost returns the loss that has not been accounted for.
func (r *Ring) Lost() (loss Loss) {
	_ = r.guarded(func() { // leaves it for the next call
		loss = Loss{r.field(atLost), int64(r.field(atLostFrom)), int64(r.field(atLostUntil))}
	})
	return loss
}

// Accounted takes count from the loss, once a gap for it has been appended.
func (r *Ring) Accounted(count uint64) {
	_ = r.guarded(func() { r.setField(atLost, r.field(atLost)-count) }) // at worst it is accounted for twice
}

// Abandon closes a Ring that was opened in vain, so that the next Open finds the same past.
func (r *Ring) Abandon(past Past) error {
	if past.Whole {
		return r.Close()
	}
	clear(r.data[atBoot:atChecksum])
	r.setField(atChecksum, uint64(crc32.Checksum(r.data[:atChecksum], castagnoli)))
	return r.close()
}

// Close puts what is left on the disk, so that it outlives the machine too.
func (r *Ring) Close() error {
	var err error
	if r.Used() > 0 {
		err = r.sync(len(r.data))
	}
	if err == nil {
		err = errors.Join(r.guarded(func() { r.setField(atClosed, 1) }), r.sync(headerBytes))
	}
	// A late Append finds no room, and does not touch the mapping.
	r.mu.Lock()
	defer r.mu.Unlock()
	err = errors.Join(err, r.close())
	r.data, r.body = nil, nil
	return err
}
