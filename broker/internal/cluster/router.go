package cluster

import (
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
