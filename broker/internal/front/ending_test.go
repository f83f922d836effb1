package front

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// counter is a Peer that counts messages, and writes the count when it is closed. It has no lock, so the race detector
// notices turns that overlap.
type counter struct {
	Peer
	conn   *Conn
	count  int
	closed *atomic.Int64
}

func (*counter) Start() {}
func (*counter) Idle()  {}

// Publish leaves the poller's goroutine, or holds it up, if the payload says so.
func (c *counter) Publish(p *wire.Publish) *wire.Error {
	c.count++
	switch string(p.Payload) {
	case "detach":
		c.conn.WillWait()
	case "stall":
		time.Sleep(15 * time.Millisecond)
	}
	return nil
}

func (c *counter) Closed() {
	c.closed.Add(1)
	c.conn.TakeOutput().Send([]byte(strconv.Itoa(c.count)))
}

var connack = []byte{0x20, 2, 0, 0}

// sendAndHangUp sends count messages and half of another, and returns all that the server answers.
func sendAndHangUp(address string, count int) ([]byte, error) {
	conn, err := net.Dial("tcp", address)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	stream := slices.Clone(connect)
	for range count {
		payload := [50]string{"detach", "detach", "detach", "stall"}[rand.IntN(50)]
		stream = append(stream, publish([]byte(payload))...)
	}
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	_, err = shredder{conn, rand.New(rand.NewPCG(rand.Uint64(), 0))}.Write(append(stream, publish(nil)[:3]...))
	if err != nil {
		return nil, err
	}
	_ = conn.(*net.TCPConn).CloseWrite() // if it fails, so does the read
	return io.ReadAll(conn)
}

// New connections get the file descriptors of those that have just ended.
func TestAllIsReadThatCameBeforeAHangUp(t *testing.T) {
	const clients, visits = 80, 25
	var closed atomic.Int64
	address, shutDown := serve(t, nil, func(c *Conn) Peer { return &counter{conn: c, closed: &closed} })
	var all sync.WaitGroup
	for range clients {
		all.Go(func() {
			for count := range visits {
				got, err := sendAndHangUp(address, count)
				if err != nil || !bytes.Equal(got, slices.Concat(connack, []byte(strconv.Itoa(count)))) {
					t.Errorf("%d messages were answered with %q, %v", count, got, err)
					return
				}
			}
		})
	}
	all.Wait()
	shutDown()
	if closed.Load() != clients*visits {
		t.Errorf("%d connections were closed %d times", clients*visits, closed.Load())
	}
}

func TestShutdownEndsConnectionsInEveryState(t *testing.T) {
	const each = 20
	var closed atomic.Int64
	address, shutDown := serve(t, nil, func(c *Conn) Peer { return &counter{conn: c, closed: &closed} })
	states := [][]byte{nil, publish(make([]byte, 1<<20))[:100], publish([]byte("stall")), publish([]byte("detach"))}
	for range each {
		for _, sent := range states {
			conn := dial(t, address)
			exchange(t, conn, connect, connack)
			exchange(t, conn, sent, nil)
		}
		exchange(t, dial(t, address), connect[:5], nil)
	}
	shutDown()
	if want := int64(each * len(states)); closed.Load() != want {
		t.Errorf("%d connections were closed %d times", want, closed.Load())
	}
}
