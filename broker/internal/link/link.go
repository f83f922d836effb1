package link

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"net/netip"
	"time"
)

// Link is a stream of MQTT bytes to and from one client. One goroutine may
// read it and one write it at a time.
type Link struct {
	io.Reader
	Local bool // it came by a listener on loopback

	writer  io.Writer
	socket  *socket
	tls     *tls.Conn    // nil without TLS
	timed   *timedSocket // nil without TLS
	goodbye func()       // ends the WebSocket layer; nil without one
}

func newLink(conn net.Conn, local bool) *Link {
	l := &Link{Reader: conn, writer: conn, Local: local}
	l.tls, _ = conn.(*tls.Conn)
	if l.tls != nil {
		l.timed = l.tls.NetConn().(*timedSocket)
		conn = l.timed.socket
	}
	l.socket = conn.(*socket)
	return l
}

// Write never waits for the client; see Blocked.
func (l *Link) Write(p []byte) (int, error) {
	l.socket.asked.Store(true)
	defer l.socket.asked.Store(false)
	return l.writer.Write(p)
}

// Remote returns the client's address.
func (l *Link) Remote() netip.AddrPort {
	addr := l.socket.RemoteAddr().(*net.TCPAddr).AddrPort()
	return netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())
}

// Certificate returns the client's certificate if it gave one that verified.
func (l *Link) Certificate() *x509.Certificate {
	if l.tls != nil {
		if chains := l.tls.ConnectionState().VerifiedChains; len(chains) > 0 {
			return chains[0][0]
		}
	}
	return nil
}

// Blocked reports whether earlier writes still wait for the client to read.
// More may be written, but it will be held in memory.
func (l *Link) Blocked() bool { return l.socket.blocked.Load() }

// OnReady sets what to call each time a Blocked link has caught up.
func (l *Link) OnReady(ready func()) {
	l.socket.mu.Lock()
	defer l.socket.mu.Unlock()
	l.socket.onReady = ready
}

// StopReading makes Read fail, now and later.
func (l *Link) StopReading() { l.socket.stopReading() }

// FinishReading makes Read fail once it has returned what has already arrived.
func (l *Link) FinishReading() {
	const grace = 250 * time.Millisecond // for a client that keeps on sending
	_ = l.socket.CloseRead()
	time.AfterFunc(grace, l.StopReading)
}

// Close sends what is left, within a bounded time, and closes the connection.
// The reading goroutine must call it.
func (l *Link) Close() {
	if l.goodbye != nil {
		l.goodbye()
	}
	if l.tls != nil {
		_ = l.tls.CloseWrite()
	}
	l.socket.linger()
}
