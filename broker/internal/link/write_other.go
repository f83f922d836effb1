//go:build !unix

package link

import "syscall"

// writeAttempt takes nothing where sockets have no non-blocking write: every
// write goes by way of the spill.
type writeAttempt struct{}

func (*writeAttempt) write(syscall.RawConn, []byte) (int, error) { return 0, nil }
