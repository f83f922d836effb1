//go:build linux || darwin

package link

import "golang.org/x/sys/unix"

// limitUnsent bounds the bytes that the kernel holds and has not yet sent. Bytes in flight do not count, so a distant
// client loses no speed. If the kernel refuses, its own larger bound applies.
func (s *socket) limitUnsent(bytes int) {
	_ = s.raw.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, bytes)
	})
}
