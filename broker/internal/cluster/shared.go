package cluster

import (
	"cmp"
	"slices"

	"github.com/telos-mqtt/telos/broker/internal/codec"
	"github.com/telos-mqtt/telos/broker/internal/engine"
	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/mesh"
	"github.com/telos-mqtt/telos/broker/internal/stats"
	"github.com/telos-mqtt/telos/policies"
)

// memberSearch is the search for the member of a shared group that gets a message. It travels with the message from
// node to node. When all nodes have been tried, it goes round again and requires less of a member.
type memberSearch struct {
	group    gate.SubscriptionKey
	required engine.Readiness
	tried    []string // the nodes that have been tried in this round
}

// sendTo passes the search, with d's message, to another node.
func (s *memberSearch) sendTo(p *peer, d *engine.Dispatch) {
	data := codec.AppendText(codec.AppendText([]byte{itemShared}, s.group.Group), s.group.Filter)
	data = codec.AppendNumbers(data, uint64(s.required), uint64(len(s.tried)))
	for _, node := range s.tried {
		data = codec.AppendText(data, node)
	}
	p.sendMessage(d, d.Message.Encode(data), d.Message.QoS() > 0)
}

func decodeMemberSearch(d *codec.Decoder) memberSearch {
	s := memberSearch{
		group:    gate.SubscriptionKey{Group: string(d.Text()), Filter: policies.Filter(d.Text())},
		required: engine.Readiness(min(d.Number(), uint64(engine.Anyone))),
	}
	for range d.Count() {
		s.tried = append(s.tried, string(d.Text()))
	}
	return s
}

// Reassign offers a message to the other members of a shared group, on any node.
func (n *Node) Reassign(d engine.Dispatch, group gate.SubscriptionKey) {
	n.interests.routing.RLock()
	defer n.interests.routing.RUnlock()
	n.findMember(&d, memberSearch{group: group, required: engine.Connected}, false)
}

// TakersElsewhere asks the other nodes which of a group's members are connected there.
func (n *Node) TakersElsewhere(group gate.SubscriptionKey) (takers []engine.Takers) {
	var peers []*peer
	n.interests.routing.RLock()
	if at := n.interests.tree.Get(string(group.Filter)); at != nil && at.groups[group.Group] != nil {
		for _, member := range at.groups[group.Group].members {
			peers = setPresent(peers, member.peer, true)
		}
	}
	n.interests.routing.RUnlock()
	slices.SortFunc(peers, func(a, b *peer) int { return cmp.Compare(a.name, b.name) })
	for _, p := range peers {
		r, err := p.ask(call{Method: methodTakers, Group: group.Group, Filter: group.Filter})
		if err == nil && len(r.Purposes) > 0 {
			takers = append(takers, engine.Takers{Node: p.name, Purposes: r.Purposes})
		}
	}
	return takers
}

// SendToGroup sends a message to a group's members on one node. If none can take it now, it joins the backlog there.
func (n *Node) SendToGroup(d engine.Dispatch, group gate.SubscriptionKey, node string) bool {
	p := n.knownPeer(node)
	if p == nil || !p.is(mesh.Present) {
		return false
	}
	search := memberSearch{group: group, required: engine.HasRoom}
	search.sendTo(p, &d)
	return true
}

// findMember takes a search one step further: to a member here, or to another node. A search that has arrived from
// another node tries this one first. The routing lock must be read-locked.
func (n *Node) findMember(d *engine.Dispatch, search memberSearch, arrived bool) {
	local, remote := n.engine.Group(search.group), &remoteGroup{}
	at := n.interests.tree.Get(string(search.group.Filter))
	if at != nil {
		remote = cmp.Or(at.groups[search.group.Group], remote)
	}
	localCount := local.Size()
	total, start := uint64(localCount+len(remote.members)), uint64(0)
	if !arrived {
		start = remote.nextMember.Add(1)
	}
	for ; search.required < engine.Anyone; search.required++ {
		for skipped := range total {
			var taken bool
			i := int((start + skipped) % total)
			if i < localCount {
				taken = n.tryLocalMembers(d, local, &search)
			} else {
				taken = n.tryRemoteMember(d, remote.members[i-localCount], search)
			}
			if !taken {
				continue
			}
			if !arrived {
				remote.nextMember.Add(skipped)
			}
			return
		}
		search.tried = nil
	}
	// Nobody takes the message. A node that has a member records why.
	switch {
	case local != nil:
		d.OfferToGroup(local, engine.Anyone, engine.Anyone)
	case len(remote.members) > 0 && !arrived:
		search.sendTo(remote.members[0].peer, d)
	default:
		n.engine.CountGroupDrop(stats.Unsubscribed, d.Message, search.group)
	}
}

func (n *Node) tryLocalMembers(d *engine.Dispatch, g *engine.Group, search *memberSearch) bool {
	if slices.Contains(search.tried, n.self.Name) {
		return false
	}
	search.tried = append(search.tried, n.self.Name)
	return d.OfferToGroup(g, engine.KeepingUp, search.required)
}

// tryRemoteMember skips a member whose purpose the reservations deny, so that messages for the other members make no
// detour and stay in order. Whether the member really gets the message is for its own node to decide.
func (n *Node) tryRemoteMember(d *engine.Dispatch, member remoteInterest, search memberSearch) bool {
	m, p := d.Message, member.peer
	if slices.Contains(search.tried, p.name) || search.required == engine.Connected && !p.is(mesh.Present) {
		return false
	}
	presubscribed := d.PresubscribedPurpose(member.Session.Principal, member.Session.Client, member.Filter)
	verdict := m.CurrentConsent(d.Snapshot, d.Now).Decide(cmp.Or(member.Purpose, presubscribed))
	if !verdict.Allowed && !n.engine.Gate.MayBeOutdated(&d.View, m) {
		return false
	}
	if !slices.Contains(search.tried, n.self.Name) && n.engine.Group(search.group) == nil {
		// The other nodes may still believe that this one has a member. The message must not come back here.
		search.tried = append(slices.Clone(search.tried), n.self.Name)
	}
	search.sendTo(p, d)
	return true
}
