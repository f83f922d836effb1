package wal

import (
	"errors"
	"os"

	"github.com/edsrzf/mmap-go"
	"golang.org/x/sys/unix"
)

// bootID is the same for as long as the kernel, and so its cache of the mapped file, stays up.
func bootID() (id [bootBytes]byte) {
	text, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without it, a crash is taken for a power cut
	copy(id[:], text)
	return id
}

func reserve(file *os.File, size int64) error {
	err := unix.Fallocate(int(file.Fd()), 0, 0, size)
	if errors.Is(err, unix.EOPNOTSUPP) {
		return writeZeros(file, size)
	}
	return err
}

func flush(data mmap.MMap, size int) error { return unix.Msync(data[:size], unix.MS_SYNC) }
