package link

import (
	"syscall"
	"unsafe"
)

// The sockets never block, so these system calls bypass Go's scheduler. A write on loopback runs the kernel's whole
// receive path. The scheduler would mistake that for a blocked call, and hand the processor to another thread.

func rawWrite(fd uintptr, p []byte) (int, error) { return rawCall(syscall.SYS_WRITE, fd, p) }

func rawRead(fd uintptr, p []byte) (int, error) { return rawCall(syscall.SYS_READ, fd, p) }

func rawCall(call, fd uintptr, p []byte) (int, error) {
	n, _, errno := syscall.RawSyscall(call, fd, uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)))
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}
