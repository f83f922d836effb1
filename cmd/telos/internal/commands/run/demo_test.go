package run

import (
	"net"
	"testing"

	"github.com/telos-mqtt/telos/internal/testenv"
)

func TestDemoFallsBackOnAFreePortUnlessOneIsGiven(t *testing.T) {
	listener, err := net.Listen("tcp", testenv.FreeAddr(t))
	if err != nil {
		t.Fatal(err)
	}
	usual := listener.Addr().String()
	whenTaken, whenGiven := demoAddress("", usual), demoAddress(usual, usual)
	listener.Close()
	if whenFree := demoAddress("", usual); whenTaken != "127.0.0.1:0" || whenGiven != usual || whenFree != usual {
		t.Errorf("for %s: taken gives %s, given gives %s, free gives %s", usual, whenTaken, whenGiven, whenFree)
	}
}
