package journal

import (
	"os"
	"unsafe"

	bolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"
)

// addressSpace is mapped from the start. A map that must grow waits for all readers, and every write with it.
const addressSpace = 64 << 30

// readAhead has the kernel read a large value in one go. bbolt tells it to expect single pages.
func readAhead(stored []byte) {
	if len(stored) >= largeValue {
		start := uintptr(unsafe.Pointer(&stored[0]))
		intoPage := start % uintptr(os.Getpagesize())
		_, _, _ = unix.Syscall(unix.SYS_MADVISE, start-intoPage, intoPage+uintptr(len(stored)), unix.MADV_WILLNEED)
	}
}

// unmapPages takes the file's pages out of the process. They stay in the kernel's cache, and come back when read.
func unmapPages(tx *bolt.Tx) {
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, tx.DB().Info().Data, uintptr(tx.Size()), unix.MADV_DONTNEED)
}
