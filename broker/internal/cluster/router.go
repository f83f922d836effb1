package cluster

import (
	"slices"

	"github.com/telos-mqtt/telos/broker/internal/engine"
	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/mesh"
	"github.com/telos-mqtt/telos/broker/internal/stats"
	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// Publish retains and routes a message that was published on this node, here and to other nodes.
func (n *Node) Publish(d engine.Dispatch, r *engine.Route, mustKeep bool) (journal.Ticket, *wire.Error) {
	d.Message.SetStamp(n.clock.next(d.Now))
	n.interests.routing.RLock()
	defer n.interests.routing.RUnlock()
	refused := n.engine.RetainAndResolve(&d, r, mustKeep)
	if refused != nil {
		return 0, refused
	}
	d.OfferToUnshared(r)
	n.sendToOthers(&d, r)
	return d.Ticket, nil
}

// sendToOthers sends a message to the nodes that want it, and to one member of each shared group, here or elsewhere.
// The routing lock must be read-locked.
func (n *Node) sendToOthers(d *engine.Dispatch, r *engine.Route) {
	m := d.Message
	var (
		room   [8]*peer
		groups []gate.SubscriptionKey
	)
	targets := room[:0]
	if m.Retain() {
		targets = append(targets, n.interests.keepsRetained...)
	}
	for _, g := range r.Groups {
		groups = append(groups, g.Key)
	}
	n.interests.tree.Match(m.Topic(), func(at *remoteSubscribers) {
		for _, p := range at.peers {
			targets = setPresent(targets, p, true)
		}
		for name := range at.groups {
			groups = setPresent(groups, gate.SubscriptionKey{Group: name, Filter: at.filter}, true)
		}
	})
	if len(targets) > 0 {
		data := m.Encode(append(make([]byte, 0, m.Size()), itemMessage))
		for _, p := range targets {
			p.sendMessage(d, data, m.QoS() > 0 || m.Retain())
		}
	}
	for _, key := range groups {
		n.findMember(d, memberSearch{group: key, required: engine.Connected}, false)
	}
}

// sendMessage puts d's message, encoded as data, on the link. While the node is known to be down, a message waits for
// it only if mustKeep is set.
func (p *peer) sendMessage(d *engine.Dispatch, data []byte, mustKeep bool) {
	m := d.Message
	if !mustKeep && p.is(mesh.Absent) {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.countDrop(stats.NodeGone, m.Topic())
		return
	}
	p.node.engine.Stats.ToNodes.Add(1)
	ticket := p.push(item{topic: m.Topic(), data: data, stored: mustKeep, exactlyOnce: m.QoS() == 2})
	d.Ticket = max(d.Ticket, ticket)
}

// WantedElsewhere reports whether a message on topic could go on a link.
func (n *Node) WantedElsewhere(topic string) (wanted bool) {
	n.interests.routing.RLock()
	defer n.interests.routing.RUnlock()
	n.interests.tree.Match(topic, func(*remoteSubscribers) { wanted = true })
	return wanted
}

// LinkFull reports whether a message on topic could go on a link that has no room.
func (n *Node) LinkFull(topic string) (full bool) {
	isFull := func(p *peer) bool { return p.holdsOver(mostLinkBytes) }
	n.interests.routing.RLock()
	defer n.interests.routing.RUnlock()
	n.interests.tree.Match(topic, func(at *remoteSubscribers) {
		full = full || slices.ContainsFunc(at.peers, isFull)
		for _, g := range at.groups {
			full = full || slices.ContainsFunc(g.members, func(m remoteInterest) bool { return isFull(m.peer) })
		}
	})
	return full
}

// LinksBusy reports whether the link to a node that is present has enough to send for now.
func (n *Node) LinksBusy() bool {
	const enough = 8 << 20
	return slices.ContainsFunc(n.allPeers(), func(p *peer) bool { return p.is(mesh.Present) && p.holdsOver(enough) })
}
