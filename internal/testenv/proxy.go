package testenv

import (
	"bytes"
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// Proxy stands on a loopback port between clients and one server, and fails as a network does.
type Proxy struct {
	listener net.Listener
	target   string

	mu     sync.Mutex // guards the fields below
	cut    bool
	poison []byte
	links  map[*proxyLink]bool
}

type proxyLink struct {
	client, server net.Conn
	silent         atomic.Bool // nothing passes, not even the end of the connection
}

// StartProxy forwards to target until the test ends.
func StartProxy(tb testing.TB, target string) *Proxy {
	tb.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		tb.Fatal(err)
	}
	p := &Proxy{listener: listener, target: target, links: map[*proxyLink]bool{}}
	tb.Cleanup(func() {
		listener.Close()
		p.Heal()
	})
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			p.serve(client)
		}
	}()
	return p
}

// Addr returns the host and port to connect to.
func (p *Proxy) Addr() string { return p.listener.Addr().String() }

// Cut loses every byte from now on, and tells neither side.
func (p *Proxy) Cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cut = true
	for link := range p.links {
		link.silent.Store(true)
	}
}

// CutAt cuts each connection on which text passes from now on, starting with the bytes that hold it.
func (p *Proxy) CutAt(text string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.poison = []byte(text)
}

// Silenced counts the connections that are cut.
func (p *Proxy) Silenced() (count int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for link := range p.links {
		if link.silent.Load() {
			count++
		}
	}
	return count
}

// Heal closes the connections that were cut, and lets new ones through.
func (p *Proxy) Heal() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cut, p.poison = false, nil
	for link := range p.links {
		if link.silent.Load() {
			p.drop(link)
		}
	}
}

func (p *Proxy) drop(link *proxyLink) {
	link.client.Close()
	link.server.Close()
	delete(p.links, link)
}

func (p *Proxy) serve(client net.Conn) {
	server, err := net.Dial("tcp", p.target)
	if err != nil {
		client.Close()
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	link := &proxyLink{client: client, server: server}
	link.silent.Store(p.cut)
	p.links[link] = true
	go p.pump(link, client, server)
	go p.pump(link, server, client)
}

func (p *Proxy) pump(link *proxyLink, from, to net.Conn) {
	buffer := make([]byte, 64<<10)
	for {
		n, err := from.Read(buffer)
		p.mu.Lock()
		if len(p.poison) > 0 && bytes.Contains(buffer[:n], p.poison) {
			link.silent.Store(true)
		}
		if err != nil && !link.silent.Load() {
			p.drop(link)
		}
		p.mu.Unlock()
		if err != nil {
			return
		}
		if !link.silent.Load() {
			_, _ = to.Write(buffer[:n]) // the pump that reads from there sees the failure too
		}
	}
}
