//go:build linux || darwin

package link

import "golang.org/x/sys/unix"

// limitUnsent bounds the bytes that the kernel holds and has not yet sent. Those in flight do not count, so a long
// line loses no speed. A kernel that refuses keeps its own, larger bound.
func (s *socket) limitUnsent(bytes int) {
	_ = s.raw.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, bytes)
	})
}
