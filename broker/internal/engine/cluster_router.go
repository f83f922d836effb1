package engine

import (
	"cmp"
	"slices"

	"github.com/telos-mqtt/telos/broker/internal/mesh"
	"github.com/telos-mqtt/telos/policies"
)

// hop is a shared message's search for a member. It goes from node to node,
// and round again with less demand, until one takes it.
type hop struct {
	group  subscriptionKey
	demand demand
	tried  []string
}

func (h *hop) encode(dst []byte) []byte {
	dst = appendNumbers(appendText(appendText(dst, h.group.group), h.group.filter), uint64(h.demand), uint64(len(h.tried)))
	for _, node := range h.tried {
		dst = appendText(dst, node)
	}
	return dst
}

func (d *decoder) hop() hop {
	h := hop{group: subscriptionKey{string(d.text()), policies.Filter(d.text())}, demand: demand(min(d.number(), uint64(anyone)))}
	for range d.count() {
		h.tried = append(h.tried, string(d.text()))
	}
	return h
}

// spread sends a message that was published here to the nodes that want it,
// and to one member of each group. The routing lock must be read-locked.
func (c *cluster) spread(d *dispatch, r *route) {
	m := d.message
	var room [8]*peer
	targets, groups := room[:0], []subscriptionKey(nil)
	if m.retain {
		targets = append(targets, c.interests.retainers...)
	}
	for _, g := range r.groups {
		groups = append(groups, g.subscriptionKey)
	}
	c.interests.tree.Match(m.topic, func(at *audience) {
		for _, p := range at.peers {
			targets = with(targets, p, true)
		}
		for name := range at.groups {
			groups = with(groups, subscriptionKey{name, at.filter}, true)
		}
	})
	if len(targets) > 0 {
		data := encodeMessage(append(make([]byte, 0, m.size()), itemMessage), m)
		for _, p := range targets {
			d.carry(p, data, m.qos > 0 || m.retain)
		}
	}
	for _, key := range groups {
		c.share(d, hop{group: key, demand: connectedOnly}, false)
	}
}

// carry puts the message on a link. For a node that is known to be down, only what must not be lost waits.
func (d *dispatch) carry(p *peer, data []byte, lasting bool) {
	m := d.message
	if !lasting && p.is(mesh.Absent) {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.dropped(droppedNodeGone, m.topic)
		return
	}
	p.cluster.Stats.ToNodes.Add(1)
	d.ticket = max(d.ticket, p.push(item{topic: m.topic, data: data, stored: lasting, exact: m.qos == 2}))
}

// share takes h a step further: to a member here, or to another node. One that
// has just arrived tries this node first. The routing lock must be read-locked.
func (c *cluster) share(d *dispatch, h hop, arrived bool) {
	local, remote := c.index.groupOf(h.group), &remoteGroup{}
	if at := c.interests.tree.Get(string(h.group.filter)); at != nil {
		remote = cmp.Or(at.groups[h.group.group], remote)
	}
	here := 0
	if local != nil {
		here = len(*local.members.Load())
	}
	all, turn := uint64(here+len(remote.members)), uint64(0)
	if !arrived {
		turn = remote.turn.Add(1)
	}
	for ; h.demand < anyone; h.demand, h.tried = h.demand+1, nil {
		for skipped := range all {
			i := int((turn + skipped) % all)
			if i < here && c.shareHere(d, local, &h) || i >= here && c.shareThere(d, remote.members[i-here], h) {
				if !arrived {
					remote.turn.Add(skipped)
				}
				return
			}
		}
	}
	// Nobody takes it. A node that has a member records why.
	switch {
	case local != nil:
		d.share(local, anyone, anyone)
	case len(remote.members) > 0 && !arrived:
		d.carry(remote.members[0].peer, encodeMessage(h.encode([]byte{itemShared}), d.message), d.message.qos > 0)
	default:
		c.Stats.Dropped[droppedUnsubscribed].Add(1)
	}
}

func (c *cluster) shareHere(d *dispatch, g *group, h *hop) bool {
	if slices.Contains(h.tried, c.self.Name) {
		return false
	}
	h.tried = append(h.tried, c.self.Name)
	return d.share(g, readyOnly, h.demand)
}

// shareThere passes over a member whose purpose the reservations deny, so that
// the others' messages make no detour and stay in order. The member's own node decides.
func (c *cluster) shareThere(d *dispatch, member heardInterest, h hop) bool {
	m, p := d.message, member.peer
	if slices.Contains(h.tried, p.name) || h.demand == connectedOnly && !p.is(mesh.Present) {
		return false
	}
	purpose := cmp.Or(member.Purpose, d.PresubscribedPurpose(member.Session.Principal, member.Session.Client, member.Filter))
	if !m.consentIn(&d.view).Decide(purpose).Allowed && !c.behind(m, &d.view) {
		return false
	}
	if !slices.Contains(h.tried, c.self.Name) && c.index.groupOf(h.group) == nil {
		h.tried = append(slices.Clone(h.tried), c.self.Name) // whatever the others believe, it must not come back
	}
	d.carry(p, encodeMessage(h.encode([]byte{itemShared}), m), m.qos > 0)
	return true
}

// wantedElsewhere reports whether a message on topic could go on a link.
func (c *cluster) wantedElsewhere(topic string) (wanted bool) {
	c.interests.routing.RLock()
	defer c.interests.routing.RUnlock()
	c.interests.tree.Match(topic, func(*audience) { wanted = true })
	return wanted
}
