//go:build !linux

package load

import "net"

func rawReader(net.Conn) (readLoop, bool) { return nil, false }
