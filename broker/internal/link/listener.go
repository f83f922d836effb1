package link

import (
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"
)

// Options say how one listener works.
type Options struct {
	TLS       *tls.Config // nil for plain TCP
	WebSocket bool
	Origins   []string      // web pages that may open a WebSocket, beside the broker's own host; "*" for any
	Timeout   time.Duration // for a WebSocket's HTTP request
	Slots     *Slots
	Log       *slog.Logger
}

// Slots bounds the sockets that are open across listeners.
type Slots struct {
	Most    int64
	Refused atomic.Uint64
	open    atomic.Int64
}

// Listener accepts clients on one address.
type Listener struct {
	options Options
	tcp     *net.TCPListener
	local   bool
	web     *http.Server // nil unless WebSocket
}

// Listen binds address. Nobody is let in before Serve.
func Listen(address string, options Options) (*Listener, error) {
	bound, err := net.Listen("tcp", address)
	if err != nil {
		return nil, err
	}
	l := &Listener{options: options, tcp: bound.(*net.TCPListener), local: bound.Addr().(*net.TCPAddr).IP.IsLoopback()}
	if options.WebSocket {
		l.web = &http.Server{
			ReadTimeout:    options.Timeout,
			MaxHeaderBytes: 32 << 10,
			ErrorLog:       slog.NewLogLogger(options.Log.Handler(), slog.LevelDebug),
		}
		// Writes never block, so the answers to further requests would pile up for a client that reads none.
		l.web.SetKeepAlivesEnabled(false)
	}
	return l, nil
}

// Serve calls handle, in a goroutine of its own, for each client until Close.
func (l *Listener) Serve(handle func(*Link)) {
	if l.web != nil {
		l.web.Handler = l.upgrade(handle)
		_ = l.web.Serve(l) // it returns only once Accept has failed, that is, on Close
		return
	}
	for {
		conn, err := l.Accept()
		if err != nil {
			return
		}
		go handle(newLink(conn, l.local))
	}
}

// Accept returns the next connection. It outlasts every error but Close, such
// as running out of file descriptors.
func (l *Listener) Accept() (net.Conn, error) {
	const shortest, longest = 5 * time.Millisecond, time.Second
	for pause := shortest; ; {
		conn, err := l.tcp.AcceptTCP()
		switch {
		case errors.Is(err, net.ErrClosed):
			return nil, err
		case err != nil:
			l.options.Log.Warn("cannot accept a connection; trying again", "listener", l.Addr().String(), "error", err)
			time.Sleep(pause)
			pause = min(2*pause, longest)
		default:
			if admitted := l.admit(conn); admitted != nil {
				return admitted, nil
			}
		}
	}
}

func (l *Listener) admit(conn *net.TCPConn) net.Conn {
	slots := l.options.Slots
	open := slots.open.Add(1)
	s, err := newSocket(conn, slots)
	if err != nil || open > slots.Most {
		// Logging at powers of two keeps a flood from filling the log.
		if n := slots.Refused.Add(1); n&(n-1) == 0 {
			l.options.Log.Warn("too many open sockets; closing new ones", "limit", slots.Most, "closed_so_far", n)
		}
		_ = s.Close()
		return nil
	}
	if l.options.TLS != nil {
		return tls.Server(&timedSocket{socket: s}, l.options.TLS)
	}
	return s
}

// Addr returns the bound address.
func (l *Listener) Addr() net.Addr { return l.tcp.Addr() }

// Close stops accepting. Links that are open stay open.
func (l *Listener) Close() error { return l.tcp.Close() }
