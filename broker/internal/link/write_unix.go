//go:build unix

package link

import (
	"errors"
	"syscall"
)

// writeAttempt holds the arguments of one write, so that no closure is allocated for each.
type writeAttempt struct {
	data []byte
	n    int
	err  error
	run  func(fd uintptr) bool
}

// write hands the kernel as much of p as it takes without waiting.
func (a *writeAttempt) write(raw syscall.RawConn, p []byte) (int, error) {
	if a.run == nil {
		a.run = func(fd uintptr) bool {
			a.n, a.err = syscall.Write(int(fd), a.data)
			return true
		}
	}
	a.data = p
	err := raw.Write(a.run)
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
