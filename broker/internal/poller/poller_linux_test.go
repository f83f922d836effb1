package poller

import (
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

const patience = 30 * time.Second

// watched is a socket whose turns read all that has arrived, as a link's do.
type watched struct {
	*Socket
	far    net.Conn
	inTurn atomic.Bool
}

// watch calls got in a turn with the bytes of each read, and with none at the end of the stream.
func watch(t *testing.T, p *Poller, got func(*watched, []byte)) *watched {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	w := &watched{}
	w.far, err = net.Dial("tcp", listener.Addr().String())
	must(t, err)
	near, err := listener.Accept()
	must(t, err)
	raw, err := near.(*net.TCPConn).SyscallConn()
	must(t, err)
	ended := make(chan struct{})
	w.Socket = p.Add(raw, func() {
		if w.inTurn.Swap(true) {
			t.Error("a socket has two turns at once")
		}
		data := make([]byte, 16)
		for n := len(data); n == len(data) || w.HungUp(); {
			var err error
			_ = raw.Control(func(fd uintptr) { n, err = syscall.Read(int(fd), data) })
			if errors.Is(err, syscall.EAGAIN) {
				break
			}
			got(w, data[:max(n, 0)])
			if n <= 0 {
				w.Remove()
				close(ended)
				return
			}
		}
		w.inTurn.Store(false)
		w.Await()
	})
	w.Await()
	t.Cleanup(func() {
		w.far.Close()
		await(t, ended, "the end of the stream")
		near.Close()
	})
	return w
}

func newPoller(t *testing.T) *Poller {
	p, err := New()
	must(t, err)
	t.Cleanup(p.Close)
	return p
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func await(t *testing.T, done <-chan struct{}, what string) {
	t.Helper()
	select {
	case <-done:
	case <-time.After(patience):
		t.Fatal("no turn came for", what)
	}
}

func TestEveryByteAndTheEndGetATurn(t *testing.T) {
	const sockets, writes = 100, 100
	p := newPoller(t)
	var all sync.WaitGroup
	for i := range sockets {
		count, ended := 0, make(chan struct{})
		w := watch(t, p, func(w *watched, data []byte) {
			count += len(data)
			if count%7 == i%7 {
				w.Detach()
			}
			if len(data) == 0 {
				close(ended)
			}
		})
		all.Go(func() {
			for range writes {
				_, _ = io.WriteString(w.far, "abc") // a failure shows in the count
				if i%3 == 0 {
					w.Wake()
				}
			}
			w.far.Close()
			select {
			case <-ended:
				if count != 3*writes {
					t.Errorf("socket %d ended after %d bytes", i, count)
				}
			case <-time.After(patience):
				t.Errorf("socket %d did not end", i)
			}
		})
	}
	all.Wait()
}

func TestTurnsThatWaitHoldUpNoOther(t *testing.T) {
	for _, detach := range []bool{true, false} {
		const sockets = 50
		p := newPoller(t)
		var (
			waiting atomic.Int32
			all     []*watched
		)
		allWait := make(chan struct{})
		for range sockets {
			all = append(all, watch(t, p, func(w *watched, data []byte) {
				if detach {
					w.Detach()
				}
				if len(data) > 0 && waiting.Add(1) == sockets {
					close(allWait)
				}
				<-allWait
			}))
		}
		for _, w := range all {
			_, err := w.far.Write([]byte{1})
			must(t, err)
		}
		await(t, allWait, "a socket behind one that waits")
	}
}
