package cluster

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/telos-mqtt/telos/broker/internal/codec"
	"github.com/telos-mqtt/telos/broker/internal/mesh"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/policies"
)

// peerNamed returns the peer of that name, and makes it if it is new.
func (n *Node) peerNamed(name string) *peer {
	n.peersMu.Lock()
	defer n.peersMu.Unlock()
	p := n.peers[name]
	if p == nil {
		p = newPeer(n, name)
		n.peers[name] = p
		n.senders.Go(p.keepSending)
		n.senders.Go(p.keepProbing)
	}
	return p
}

func (n *Node) allPeers() []*peer {
	n.peersMu.Lock()
	defer n.peersMu.Unlock()
	return slices.Collect(maps.Values(n.peers))
}

// nodeChanged takes another node's own record from the directory.
func (n *Node) nodeChanged(name string, value []byte) {
	record, ok := decodeNode(value)
	if !ok {
		return // if NATS has lost the entry, its node will put it back
	}
	p := n.peerNamed(name)
	if record.Removed {
		n.dropPeer(p)
		return
	}
	p.record.Store(&record)
	n.interests.setKeepsRetained(p, !record.Passive)
	if n.joined.Load() {
		p.setPresence(mesh.Present) // it has just written that entry
		n.sendRetainedOnce(p)
	}
}

// sendRetainedOnce sends all retained messages to a node that has never had them from this one.
func (n *Node) sendRetainedOnce(p *peer) {
	record := p.record.Load()
	if record == nil {
		return
	}
	n.peersMu.Lock()
	isNew := !record.Passive && n.retainedSent[p.name] != record.Store
	if isNew {
		n.retainedSent[p.name] = record.Store
	} else if record.Passive && n.retainedSent[p.name] != "" {
		// A passive node is sent no retained messages, so it will need all of them again if it gets clients.
		delete(n.retainedSent, p.name)
		n.store.RemoveRetainedSent(p.name)
	}
	n.peersMu.Unlock()
	if !isNew {
		return
	}
	send := func(m *message.Message) {
		if !m.Volatile() {
			p.push(item{topic: m.Topic(), data: m.Encode([]byte{itemRetained}), stored: true, ignoreLimit: true})
		}
	}
	n.store.Together(func() {
		n.engine.EachRetained(send)
		n.store.PutRetainedSent(p.name, record.Store)
	})
}

func (n *Node) dropPeer(p *peer) {
	n.interests.setKeepsRetained(p, false)
	n.peersMu.Lock()
	delete(n.peers, p.name)
	n.peersMu.Unlock()
	p.close()
}

// RemoveNode drops a node that is gone for good, with its interests and all that waits for it.
func (n *Node) RemoveNode(ctx context.Context, name string) error {
	p := n.knownPeer(name)
	running := name == n.self.Name || p != nil && n.mesh.Probe(name) == mesh.Present
	if running {
		return policies.Refuse(policies.Conflict, "the node %q is running; stop it first", name)
	}
	if p == nil {
		return policies.Refuse(policies.NotFound, "there is no node %.80q", name)
	}
	record := *cmp.Or(p.record.Load(), &sessionstore.Node{Name: name}) // NATS may have lost it
	record.Removed = true
	err := n.directory.Replace(ctx, name, nodeEntry, codec.MustJSON(record))
	if err != nil {
		return err
	}
	return n.mesh.DeleteInbox(ctx, name)
}

// knownPeer returns the peer of that name, or nil.
func (n *Node) knownPeer(name string) *peer {
	n.peersMu.Lock()
	defer n.peersMu.Unlock()
	return n.peers[name]
}

// ReachableNodes counts the other nodes that answer.
func (n *Node) ReachableNodes() (count int64) {
	for _, p := range n.allPeers() {
		if p.is(mesh.Present) {
			count++
		}
	}
	return count
}

// LinkBacklog counts the messages and calls that wait here for NATS to take them.
func (n *Node) LinkBacklog() (count int64) {
	for _, p := range n.allPeers() {
		count += int64(p.backlog())
	}
	return count
}
