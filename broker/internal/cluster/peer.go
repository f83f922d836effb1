package cluster

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/mesh"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/broker/internal/stats"
)

const (
	probeInterval = 250 * time.Millisecond
	// Clients may start afresh, without the sessions that a node holds, once that node counts as lost. It does when it
	// has been absent for longer than a restart takes, or silent for longer than a brief network fault.
	lostAfterAbsent = 10 * time.Second
	lostAfterSilent = 30 * time.Second
)

// peer is another node, and the link to it.
type peer struct {
	node    *Node
	name    string
	record  atomic.Pointer[sessionstore.Node] // nil until the directory has it
	running context.Context
	stop    context.CancelFunc
	wake    chan struct{}

	presence atomic.Int32 // a mesh.Presence, which may be read without mu

	mu        sync.Mutex // guards the fields below
	queue     []item
	bytes     int // of queue
	lastSeq   uint64
	drops     uint64
	gone      chan struct{} // closed while the node is not present
	awaySince time.Time     // counts only while this node can reach NATS
}

func newPeer(n *Node, name string) *peer {
	const bootShift = 40 // sequence numbers rise across restarts, because their high bits count the starts
	p := &peer{
		node: n, name: name, wake: make(chan struct{}, 1), gone: make(chan struct{}), lastSeq: n.self.Boot << bootShift,
	}
	p.running, p.stop = context.WithCancel(n.engine.Context())
	return p
}

func (p *peer) is(presence mesh.Presence) bool { return mesh.Presence(p.presence.Load()) == presence }

func (p *peer) setPresence(now mesh.Presence) {
	p.mu.Lock()
	defer p.mu.Unlock()
	was := mesh.Presence(p.presence.Swap(int32(now)))
	if was == mesh.Present || !p.node.mesh.Connected() {
		p.awaySince = time.Now()
	}
	switch {
	case was == mesh.Present && now != mesh.Present:
		close(p.gone)
		p.node.engine.Log.Warn("a node does not answer; its messages wait for it", "node", p.name)
	case was != mesh.Present && now == mesh.Present:
		p.gone = make(chan struct{})
		p.node.engine.Log.Info("a node is back", "node", p.name)
	}
}

// departure returns a channel that is closed once the peer is not present.
func (p *peer) departure() <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.gone
}

// lost reports whether the peer is down, and not just out of reach for a moment.
func (p *peer) lost() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	away := time.Since(p.awaySince)
	return p.is(mesh.Absent) && away > lostAfterAbsent || p.is(mesh.Silent) && away > lostAfterSilent
}

func (p *peer) keepProbing() {
	for p.running.Err() == nil {
		record := p.record.Load()
		presence := p.node.mesh.Probe(p.name)
		// If its record has changed meanwhile, the node has started since the probe, and a missing answer is out of
		// date.
		if p.running.Err() == nil && (p.record.Load() == record || presence == mesh.Present) {
			p.setPresence(presence)
		}
		p.sleep(probeInterval)
	}
}

// sleep returns early if the peer is closed.
func (p *peer) sleep(d time.Duration) {
	select {
	case <-p.running.Done():
	case <-time.After(d):
	}
}

func (p *peer) close() {
	p.stop()
	p.setPresence(mesh.Absent)
	p.discard(stats.NodeGone, func(*item) bool { return true })
}
