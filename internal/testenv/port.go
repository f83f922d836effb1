package testenv

import (
	"math/rand/v2"
	"net"
	"strconv"
)

// FreeAddr returns a loopback address that stays tb's until it ends, also while its server is stopped.
func FreeAddr(tb Owner) string {
	tb.Helper()
	return "127.0.0.1:" + strconv.Itoa(freePort(tb))
}

// freePort picks below the ports that the kernel hands out, where no listener
// on port 0 and no outgoing connection can take it. Holding the UDP port of the
// same number keeps other tests off it, in any process.
func freePort(tb Owner) int {
	tb.Helper()
	const lowest, count, tries = 12_000, 20_000, 100
	for range tries {
		port := lowest + rand.IntN(count)
		address := "127.0.0.1:" + strconv.Itoa(port)
		claim, err := net.ListenPacket("udp", address)
		if err != nil {
			continue
		}
		if listener, err := net.Listen("tcp", address); err == nil && listener.Close() == nil {
			tb.Cleanup(func() { claim.Close() })
			return port
		}
		claim.Close()
	}
	tb.Fatalf("no free port was found in %d tries", tries)
	return 0
}
