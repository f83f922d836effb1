package load

import (
	"cmp"
	"errors"
	"io"
	"net"
	"syscall"
)

// rawReader returns a loop that takes a short read to mean that the socket is
// empty. net.Conn reads once more to learn that, which would be a third of the
// load's system calls. The price is that a close which arrives together with
// data shows only at the next write.
func rawReader(conn net.Conn) (readLoop, bool) {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return nil, false
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return nil, false
	}
	return func(space func() []byte, got func(int) error) error {
		var failure error
		err := raw.Read(func(fd uintptr) bool {
			failure = readAvailable(int(fd), space, got)
			return failure != nil
		})
		return cmp.Or(failure, err)
	}, true
}

func readAvailable(fd int, space func() []byte, got func(int) error) error {
	for {
		room := space()
		n, err := syscall.Read(fd, room)
		switch {
		case errors.Is(err, syscall.EINTR):
			continue
		case errors.Is(err, syscall.EAGAIN):
			return nil
		case err != nil:
			return err
		case n == 0:
			return io.EOF
		}
		if err := got(n); err != nil || n < len(room) {
			return err
		}
	}
}
