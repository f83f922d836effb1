package poller

import (
	"fmt"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// mostEvents is how many sockets one answer of the kernel names.
const mostEvents = 128

// kernelQueue is an epoll instance. It is itself watched by Go's poller, so waiting for it ties up no thread.
type kernelQueue struct {
	fd   int
	file *os.File
	raw  syscall.RawConn

	// These belong to the caller of wait.
	ask    func(fd uintptr) bool
	answer [mostEvents]unix.EpollEvent
	events []event
}

func newKernelQueue() (*kernelQueue, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("create an epoll instance: %w", err)
	}
	err = unix.SetNonblock(fd, true) // which makes os.NewFile hand it to Go's poller
	q := &kernelQueue{fd: fd, file: os.NewFile(uintptr(fd), "epoll")}
	if err == nil {
		q.raw, err = q.file.SyscallConn()
	}
	if err == nil {
		err = q.file.SetDeadline(time.Time{}) // fails if Go's poller has not taken it
	}
	if err != nil {
		q.close()
		return nil, fmt.Errorf("watch an epoll instance: %w", err)
	}
	q.ask = q.collect
	return q, nil
}

func (q *kernelQueue) add(fd int32) error {
	wanted := unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLRDHUP | unix.EPOLLET, Fd: fd}
	return unix.EpollCtl(q.fd, unix.EPOLL_CTL_ADD, int(fd), &wanted)
}

func (q *kernelQueue) remove(fd int32) {
	_ = unix.EpollCtl(q.fd, unix.EPOLL_CTL_DEL, int(fd), nil) // closing the socket removes it too
}

// wait returns the next events, valid until it is called again. It reports false once q is closed.
func (q *kernelQueue) wait() ([]event, bool) {
	err := q.raw.Read(q.ask)
	return q.events, err == nil
}

// collect does not wait, so it cannot be interrupted, and Go's scheduler need not know of the system call.
func (q *kernelQueue) collect(fd uintptr) bool {
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, fd, uintptr(unsafe.Pointer(&q.answer)), mostEvents, 0, 0, 0)
	q.events = q.events[:0]
	if errno != 0 {
		return true
	}
	for _, e := range q.answer[:n] {
		q.events = append(q.events, event{e.Fd, e.Events&(unix.EPOLLRDHUP|unix.EPOLLHUP|unix.EPOLLERR) != 0})
	}
	return n > 0
}

func (q *kernelQueue) close() { _ = q.file.Close() }
