package front

import (
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/link"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/internal/e2e/harness"
)

var connect = []byte("\x10\x0d\x00\x04MQTT\x04\x02\x00\x00\x00\x01c")

// echo is a Peer that writes back the payload of each message.
type echo struct {
	Peer
	output Output
}

func (echo) Start()  {}
func (echo) Idle()   {}
func (echo) Closed() {}

func (e echo) Publish(p *wire.Publish) *wire.Error {
	e.output.Send(p.Payload)
	return nil
}

func serveEcho(t *testing.T, secure *tls.Config) string {
	t.Helper()
	address, _ := serve(t, secure, func(c *Conn) Peer { return echo{output: c.TakeOutput()} })
	return address
}

func serve(t *testing.T, secure *tls.Config, newPeer func(*Conn) Peer) (address string, shutDown func()) {
	t.Helper()
	log := slog.New(slog.DiscardHandler)
	server, err := NewServer(Config{
		Accept: func(c *Conn, _ *wire.Connect) (Peer, wire.Connack, *wire.Error) {
			return newPeer(c), wire.Connack{}, nil
		},
		MaxPacketSize: 4 << 20, ConnectTimeout: time.Minute, Log: log, OnPanic: func() { t.Error("a panic") },
	})
	must(t, err)
	listener, err := link.Listen("127.0.0.1:0", link.Options{TLS: secure, Slots: &link.Slots{Most: 1000}, Log: log})
	must(t, err)
	go listener.Serve(server.Serve)
	shutDown = sync.OnceFunc(func() {
		_ = listener.Close()
		server.Close(wire.Errorf(wire.ShuttingDown, "the test is over"))
	})
	t.Cleanup(shutDown)
	return listener.Addr().String(), shutDown
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func dial(t *testing.T, address string) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	must(t, err)
	must(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	t.Cleanup(func() { conn.Close() })
	return conn
}

func publish(payload []byte) []byte {
	return slices.Concat(binary.AppendUvarint([]byte{0x30}, uint64(3+len(payload))), []byte("\x00\x01t"), payload)
}

func exchange(t *testing.T, conn net.Conn, send, want []byte) {
	t.Helper()
	_, err := conn.Write(send)
	must(t, err)
	got := make([]byte, len(want))
	_, err = io.ReadFull(conn, got)
	must(t, err)
	if !bytes.Equal(got, want) {
		t.Fatalf("an answer of %d bytes is not the one expected", len(want))
	}
}

// shredder cuts writes anywhere, also inside a TLS record.
type shredder struct {
	net.Conn
	random *rand.Rand
}

func (s shredder) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; runtime.Gosched() {
		n, err := s.Conn.Write(rest[:min(len(rest), 1+s.random.IntN(1<<s.random.IntN(18)))])
		if err != nil {
			return 0, err
		}
		rest = rest[n:]
	}
	return len(p), nil
}

func TestPacketsOfAnySizeSurviveBeingCutAnywhere(t *testing.T) {
	authority := harness.NewAuthority(t)
	serverTLS := &tls.Config{Certificates: []tls.Certificate{authority.Issue("server").Pair}}
	clientTLS := authority.ClientConfig()
	clientTLS.ServerName = "127.0.0.1"
	for name, secure := range map[string]*tls.Config{"tcp": nil, "tls": serverTLS} {
		t.Run(name, func(t *testing.T) {
			source := rand.NewChaCha8([32]byte{})
			random := rand.New(source)
			var conn net.Conn = shredder{dial(t, serveEcho(t, secure)), rand.New(rand.NewPCG(1, 2))}
			if secure != nil {
				conn = tls.Client(conn, clientTLS)
			}
			exchange(t, conn, connect, connack)
			// Each exchange ends inside a packet, so the connection rests with some of it in hand.
			var rest, owed []byte
			for range 200 {
				whole, next := make([]byte, random.IntN(1<<random.IntN(20))), make([]byte,
					random.IntN(1<<random.IntN(22)))
				_, _ = source.Read(whole)
				_, _ = source.Read(next)
				begun := publish(next)
				cut := random.IntN(min(len(begun), 1<<random.IntN(22)))
				exchange(t, conn, slices.Concat(rest, publish(whole), begun[:cut]), slices.Concat(owed, whole))
				rest, owed = begun[cut:], next
			}
		})
	}
}

// keeper is a Peer that keeps payloads, without a copy where it may, and writes them all back on an empty one.
type keeper struct {
	echo
	kept     [][]byte
	uncopied *atomic.Int64
}

func (k *keeper) Publish(p *wire.Publish) *wire.Error {
	switch {
	case len(p.Payload) == 0:
		k.output.Send(k.kept...)
	case p.Kept != nil:
		k.uncopied.Add(1)
		k.kept = append(k.kept, p.Kept)
	default:
		k.kept = append(k.kept, bytes.Clone(p.Payload))
	}
	return nil
}

func TestAPayloadThatMayBeKeptIsNotOverwritten(t *testing.T) {
	var uncopied atomic.Int64
	address, _ := serve(t, nil, func(c *Conn) Peer {
		return &keeper{echo: echo{output: c.TakeOutput()}, uncopied: &uncopied}
	})
	conn := shredder{dial(t, address), rand.New(rand.NewPCG(3, 4))}
	exchange(t, conn, connect, connack)
	var stream, want []byte
	source := rand.NewChaCha8([32]byte{})
	const rounds, headBytes = 4, 7
	for range rounds {
		// The second makes a packet of exactly a pooled buffer's size.
		for _, size := range []int{1, largePacket - headBytes, largePacket / 2, 1_000_000, runBytes} {
			payload := make([]byte, size)
			_, _ = source.Read(payload)
			stream, want = append(stream, publish(payload)...), append(want, payload...)
		}
	}
	exchange(t, conn, append(stream, publish(nil)...), want)
	if uncopied.Load() != 2*rounds {
		t.Errorf("%d payloads needed no copy", uncopied.Load())
	}
}

func TestASilentConnectionHasNoGoroutine(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has a poller")
	}
	const connections = 100
	address := serveEcho(t, nil)
	before := runtime.NumGoroutine()
	for range connections {
		conn := dial(t, address)
		exchange(t, conn, connect, connack)
		exchange(t, conn, publish([]byte("hello")), []byte("hello"))
	}
	for began := time.Now(); runtime.NumGoroutine() > before+connections/10; time.Sleep(time.Millisecond) {
		if time.Since(began) > 30*time.Second {
			t.Fatalf("%d silent connections keep %d goroutines", connections, runtime.NumGoroutine()-before)
		}
	}
}
