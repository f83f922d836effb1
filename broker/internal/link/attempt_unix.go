//go:build unix

package link

import (
	"errors"
	"io"
	"syscall"
)

// attempt holds the arguments of one read or write, so that no closure is allocated for each.
type attempt struct {
	data []byte
	n    int
	err  error
	run  func(fd uintptr) bool
}

// tryWrite hands the kernel as much of p as it takes without waiting.
func (s *socket) tryWrite(p []byte) (int, error) {
	a := &s.writing
	if a.run == nil {
		a.run = func(fd uintptr) bool {
			a.n, a.err = rawWrite(fd, a.data)
			return true
		}
	}
	a.data = p
	err := s.raw.Write(a.run)
	a.data = nil
	switch {
	case err != nil:
		return 0, err
	case a.err == nil:
		return a.n, nil
	case errors.Is(a.err, syscall.EAGAIN) || errors.Is(a.err, syscall.EINTR):
		return 0, nil
	}
	return 0, a.err
}

// Read is TCPConn's, by way of rawRead. One goroutine may call it at a time.
func (s *socket) Read(p []byte) (int, error) {
	if s.emptied {
		return 0, ErrEmpty
	}
	a := &s.reading
	if a.run == nil {
		a.run = func(fd uintptr) bool {
			for a.n, a.err = rawRead(fd, a.data); errors.Is(a.err, syscall.EINTR); {
				a.n, a.err = rawRead(fd, a.data)
			}
			return !errors.Is(a.err, syscall.EAGAIN) || s.turns.Load() != nil
		}
	}
	a.data = p
	err := s.raw.Read(a.run)
	a.data = nil
	switch {
	case err != nil:
		return 0, err
	case errors.Is(a.err, syscall.EAGAIN):
		s.emptied = true
		return 0, ErrEmpty
	case a.err != nil:
		return 0, a.err
	case a.n == 0 && len(p) > 0:
		return 0, io.EOF
	}
	// A short read has emptied the socket, which saves the system call that would say so.
	turns := s.turns.Load()
	s.emptied = a.n < len(p) && turns != nil && !turns.HungUp()
	return a.n, nil
}
