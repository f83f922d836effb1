package link

import (
	"errors"
	"log/slog"
	"net"
	"os"
	"testing"
)

// stalledLink returns a link whose client has sent one byte and reads nothing.
func stalledLink(t *testing.T) *Link {
	t.Helper()
	listener, err := Listen("127.0.0.1:0", Options{Slots: &Slots{Most: 1}, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	accepted := make(chan *Link)
	go listener.Serve(func(l *Link) { accepted <- l })
	client, err := net.Dial("tcp", listener.Addr().String())
	if err == nil {
		_, err = client.Write([]byte{1})
	}
	if err != nil {
		t.Fatal(err)
	}
	l := <-accepted
	t.Cleanup(func() { _, _, _ = client.Close(), l.socket.Close(), listener.Close() })
	_, _ = l.Write(make([]byte, 64<<20)) // more than the kernel holds
	if !l.Blocked() {
		t.Fatal("the link is not blocked")
	}
	return l
}

// TLS answers each KeyUpdate by itself, on the socket and so out of the broker's sight.
func TestRepliesOfALowerLayerDoNotPileUp(t *testing.T) {
	for replies, ends := range map[int]bool{mostUnasked / 32: false, mostUnasked/32 + 1: true} {
		l := stalledLink(t)
		for range replies {
			_, _ = l.socket.Write(make([]byte, 32))
		}
		if _, err := l.Read(make([]byte, 1)); errors.Is(err, os.ErrDeadlineExceeded) != ends {
			t.Errorf("after %d unread replies, reading gives %v", replies, err)
		}
	}
}
