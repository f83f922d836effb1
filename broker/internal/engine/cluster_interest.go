package engine

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/telos-mqtt/telos/broker/internal/topictree"
	"github.com/telos-mqtt/telos/policies"
)

// interest is an entry in the directory: a filter that a node has subscribers
// on, one member of a shared group or, without a filter, a persistent session that it holds.
type interest struct {
	Filter  policies.Filter  `json:"filter,omitempty"`
	Group   string           `json:"group,omitempty"`
	Purpose policies.Purpose `json:"purpose,omitempty"`
	Session sessionKey       `json:"session,omitzero"`
}

func interestIn(key subscriptionKey, claimed policies.Purpose, session sessionKey) interest {
	if key.group == "" {
		return interest{Filter: key.filter}
	}
	return interest{Filter: key.filter, Group: key.group, Purpose: claimed, Session: session}
}

// interests are what this node wants, and what the others do.
type interests struct {
	mu      sync.Mutex // guards own and holders
	own     map[interest]int
	holders map[sessionKey][]*peer

	// routing guards the fields below. It is read-locked from looking up a
	// message's route until it is in every outbox and on every link.
	routing   stripe
	tree      topictree.Tree[audience]
	retainers []*peer // the nodes that keep retained messages

	heard map[[2]string]heardInterest // by node and name; belongs to the directory's goroutine
}

type heardInterest struct {
	interest
	peer *peer
}

// audience is who, on other nodes, is on one filter.
type audience struct {
	filter policies.Filter
	peers  []*peer
	groups map[string]*remoteGroup
}

type remoteGroup struct {
	members []heardInterest
	turn    atomic.Uint64
}

// want changes how many reasons this node has for an interest. It may be called on a nil cluster.
func (c *cluster) want(i interest, change int) {
	if c == nil {
		return
	}
	in := &c.interests
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.own == nil {
		in.own = map[interest]int{}
	}
	before := in.own[i]
	if in.own[i] += change; before != 0 && before+change != 0 {
		return
	}
	// Named by a hash, since a filter may hold anything and a NATS subject may not.
	value := mustJSON(i)
	hash := sha256.Sum256(value)
	if before != 0 {
		value = nil
		delete(in.own, i)
	}
	c.directory.Set(hex.EncodeToString(hash[:16]), value)
}

// expect has the other nodes start sending what the subscriptions that are
// about to be made will want. Call done once they are made.
func (c *cluster) expect(wanted []interest) (done func()) {
	for _, i := range wanted {
		c.want(i, 1)
	}
	_ = c.barrier() // a node that is away starts sending when it is back
	return func() {
		for _, i := range wanted {
			c.want(i, -1)
		}
	}
}

func (c *cluster) directoryChanged(node, name string, value []byte) {
	if name == nodeEntry {
		c.nodeChanged(node, value)
		return
	}
	in, key := &c.interests, [2]string{node, name}
	if old, ok := in.heard[key]; ok {
		delete(in.heard, key)
		in.apply(old, false)
	}
	var i interest
	if json.Unmarshal(value, &i) != nil {
		return
	}
	if in.heard == nil {
		in.heard = map[[2]string]heardInterest{}
	}
	in.heard[key] = heardInterest{i, c.peerNamed(node)}
	in.apply(in.heard[key], true)
}

// with returns list with or without one element.
func with[T comparable](list []T, element T, present bool) []T {
	if list = slices.DeleteFunc(list, func(other T) bool { return other == element }); present {
		return append(list, element)
	}
	return list
}

func (in *interests) apply(h heardInterest, present bool) {
	if h.Filter == "" {
		in.setHolder(h, present)
		return
	}
	in.routing.Lock()
	defer in.routing.Unlock()
	at := in.tree.Get(string(h.Filter))
	if at == nil {
		at = &audience{filter: h.Filter}
		in.tree.Set(string(h.Filter), at)
	}
	if h.Group == "" {
		at.peers = with(at.peers, h.peer, present)
	} else {
		at.setMember(h, present)
	}
	if len(at.peers) == 0 && len(at.groups) == 0 {
		in.tree.Set(string(h.Filter), nil)
	}
}

func (at *audience) setMember(h heardInterest, present bool) {
	g := at.groups[h.Group]
	if g == nil {
		if g = (&remoteGroup{}); at.groups == nil {
			at.groups = map[string]*remoteGroup{}
		}
		at.groups[h.Group] = g
	}
	if g.members = with(g.members, h, present); len(g.members) == 0 {
		delete(at.groups, h.Group)
	}
}

func (in *interests) setHolder(h heardInterest, present bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.holders == nil {
		in.holders = map[sessionKey][]*peer{}
	}
	if in.holders[h.Session] = with(in.holders[h.Session], h.peer, present); len(in.holders[h.Session]) == 0 {
		delete(in.holders, h.Session)
	}
}

func (in *interests) holds(p *peer, key sessionKey) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	return slices.Contains(in.holders[key], p)
}

func (in *interests) setRetainer(p *peer, retains bool) {
	in.routing.Lock()
	defer in.routing.Unlock()
	in.retainers = with(in.retainers, p, retains)
}
