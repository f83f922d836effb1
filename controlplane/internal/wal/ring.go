package wal

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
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

// Ring is the write-ahead log. Append, Lose, Account and the getters may be called concurrently, and the rest by one
// goroutine.
type Ring struct {
	*mapping
	body []byte
	salt uint32 // keeps the frames of an earlier run from passing for this one's

	released  atomic.Uint64
	written   atomic.Uint64
	mu        sync.Mutex // guards appending, the header's fields, and the fields below
	loss      Loss       // the header has a copy, unless the disk refuses that too
	accounted uint64
}

// Past is what a Ring found of the run before.
type Past struct {
	// Whole says that nothing that was appended can be missing: the run was closed, or the machine has stayed up.
	Whole bool
	// Damage is why the file could not be used, if it could not.
	Damage error
}

// Open maps the file at path, and makes one if there is none. If the disk has no room for it, the Ring is in memory
// alone, and Volatile says why. Until Begin, each Open finds the same past.
func Open(path string) (*Ring, Past, error) {
	m, existed, err := openMapping(path)
	if err != nil {
		return nil, Past{}, err
	}
	r := &Ring{mapping: m, body: m.data[headerBytes:]}
	written, released := r.field(atWritten), r.field(atReleased)
	if !isHeader(m.data) || written-released > r.Size() || (written|released)%4 != 0 {
		var past Past
		if existed {
			past.Damage = logged.Damaged("its header cannot be read")
		}
		r.Restart()
		return r, past, nil
	}
	r.written.Store(written)
	r.released.Store(released)
	r.salt = crc32.Checksum([]byte(r.Run()), castagnoli)
	r.loss = Loss{r.field(atLost), int64(r.field(atLostFrom)), int64(r.field(atLostUntil))}
	r.findEnd()
	boot := bootID()
	sameBoot := boot != [bootBytes]byte{} && boot == [bootBytes]byte(m.data[atBoot:])
	return r, Past{Whole: r.field(atClosed) == 1 || sameBoot}, nil
}

func isHeader(data []byte) bool {
	checksum := binary.LittleEndian.Uint32(data[atChecksum:])
	return string(data[:len(magic)]) == magic && crc32.Checksum(data[:atChecksum], castagnoli) == checksum
}

// checkVersion refuses a file that a later Telos has written, before anything in it is changed.
func checkVersion(file *os.File) error {
	header := make([]byte, headerBytes)
	_, _ = file.ReadAt(header, 0) // what cannot be read is no header
	found := binary.LittleEndian.Uint64(header[atVersion:])
	if isHeader(header) && found > version {
		return fmt.Errorf("%s has version %d and this Telos knows up to %d; run a newer Telos",
			file.Name(), found, version)
	}
	return nil
}

func (r *Ring) field(at int) uint64       { return binary.LittleEndian.Uint64(r.data[at:]) }
func (r *Ring) setField(at int, n uint64) { binary.LittleEndian.PutUint64(r.data[at:], n) }

// Begin marks the file as in use on this boot. Call it once the past is accounted for, and before Append.
func (r *Ring) Begin() {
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
	r.loss, r.accounted = Loss{}, 0
	r.Begin()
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

// Resume is Release for a position that an earlier process has reached. It reports whether the file knew of all
// before it, which one that is older than the last writes to it does not.
func (r *Ring) Resume(position uint64) (known bool) {
	known = position <= r.Written()
	r.Release(position)
	r.findEnd()
	return known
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
	r.seal(frame)
	added := false
	err := r.guarded(func() { added = r.put(frame, most) })
	if err == nil && !added {
		return ErrNoRoom
	}
	return err
}

// seal fills in all of a frame's head but its position.
func (r *Ring) seal(frame []byte) {
	binary.LittleEndian.PutUint32(frame[4:], uint32(len(frame)-frameHead))
	binary.LittleEndian.PutUint32(frame[8:], crc32.Checksum(frame[frameHead:], castagnoli)^r.salt)
}

// put reports whether there was room for a sealed frame. r.mu must be held.
func (r *Ring) put(frame []byte, most uint64) bool {
	start := r.Written()
	end := start + padded(len(frame)-frameHead)
	if end-r.Released() > min(most, r.Size()) {
		return false
	}
	binary.LittleEndian.PutUint32(frame, uint32(start))
	copy(r.body, frame[copy(r.body[start%r.Size():], frame):])
	r.setField(atWritten, end)
	r.written.Store(end)
	return true
}

func padded(size int) uint64 { return uint64(frameHead+size+3) &^ 3 }

// Abandon closes a Ring that was opened in vain.
func (r *Ring) Abandon() error { return r.close() }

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
