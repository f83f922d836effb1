package link

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// The sockets never block, so these system calls bypass Go's scheduler. A write on loopback runs the kernel's whole
// receive path. The scheduler would mistake that for a blocked call, and hand the processor to another thread.
//
// Unlike write and read, sendto and recvfrom skip the kernel's checks for files.

func rawWrite(fd uintptr, p []byte) (int, error) {
	return rawCall(unix.SYS_SENDTO, fd, p, unix.MSG_NOSIGNAL)
}

func rawRead(fd uintptr, p []byte) (int, error) { return rawCall(unix.SYS_RECVFROM, fd, p, 0) }

func rawCall(call, fd uintptr, p []byte, flags uintptr) (int, error) {
	n, _, errno := unix.RawSyscall6(
		call, fd, uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)), flags, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}
