//go:build !unix

package link

type attempt struct{}

// tryWrite takes nothing where sockets have no non-blocking write: every write goes by way of the spill.
func (*socket) tryWrite([]byte) (int, error) { return 0, nil }
