package wal

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/edsrzf/mmap-go"

	"github.com/telos-mqtt/telos/internal/shipped/diskfull"
)

// The sizes of a Ring's body. The first holds some ten seconds of a million devices, and the second is for a disk
// that is nearly full.
const usualBytes, leastBytes = 32 << 20, 1 << 20

// mapping is the memory of a Ring.
type mapping struct {
	data mmap.MMap
	file *os.File // nil if Volatile
	// Volatile is why the Ring has no file, and so does not outlive the process.
	Volatile error
}

func openMapping(path string) (m *mapping, existed bool, err error) {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return inMemory(err), false, nil
	}
	info, err := file.Stat()
	if err == nil {
		err = checkVersion(file)
	}
	if err != nil {
		return nil, false, errors.Join(err, file.Close())
	}
	existed = info.Size() > 0
	if size := info.Size() - headerBytes; size != usualBytes && size != leastBytes {
		err = allocate(file, usualBytes)
		if err != nil {
			err = allocate(file, leastBytes)
		}
	}
	m = &mapping{file: file}
	if err == nil {
		m.data, err = mmap.Map(file, mmap.RDWR, 0)
	}
	if err != nil {
		file.Close()
		return inMemory(errors.Join(err, os.Remove(path))), existed, nil
	}
	return m, existed, nil
}

func inMemory(cause error) *mapping {
	return &mapping{data: make([]byte, headerBytes+usualBytes), Volatile: cause}
}

// allocate takes the file's room now, since a mapped write that finds the disk full is a fault. It leaves the
// sessions and the database at least as much again. A file that has been cut short keeps what it has.
func allocate(file *os.File, size int64) error {
	if free, known := diskfull.FreeBytes(file.Name()); known && free < 4*size {
		return fmt.Errorf("the disk of %s has only %d bytes free", file.Name(), free)
	}
	err := reserve(file, headerBytes+size)
	if err != nil {
		return err
	}
	return file.Truncate(headerBytes + size)
}

func writeZeros(file *os.File, size int64) error {
	end, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	zeros := make([]byte, 1<<20)
	for at := end; at < size; at += int64(len(zeros)) {
		if _, err := file.WriteAt(zeros[:min(int64(len(zeros)), size-at)], at); err != nil {
			return err
		}
	}
	return nil
}

// sync puts the first size bytes on the disk.
func (m *mapping) sync(size int) error {
	if m.file == nil {
		return nil
	}
	return flush(m.data, size)
}

func (m *mapping) close() error {
	if m.file == nil {
		return nil
	}
	return errors.Join(m.data.Unmap(), m.file.Close())
}
