package cluster

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/telos-mqtt/telos/broker/internal/codec"
	"github.com/telos-mqtt/telos/broker/internal/engine"
	"github.com/telos-mqtt/telos/broker/internal/topictree"
	"github.com/telos-mqtt/telos/policies"
)

// interests are what this node wants from the others, and what they want from it.
type interests struct {
	mu      sync.Mutex              // guards own and holders
	own     map[engine.Interest]int // how many reasons this node has for each
	holders map[engine.SessionKey][]*peer

	// routing guards the two fields below. It is read-locked from looking up a message's route until the message is in
	// every outbox and on every link.
	routing       sync.RWMutex
	_             [104]byte // every message writes to routing, so it shares no cache line with what they only read
	tree          topictree.Tree[remoteSubscribers]
	keepsRetained []*peer

	// remote belongs to the directory's goroutine.
	remote map[directoryKey]remoteInterest
}

type directoryKey struct{ node, name string }

// remoteInterest is an interest of another node.
type remoteInterest struct {
	engine.Interest
	peer *peer
}

// remoteSubscribers are those on one filter, on other nodes.
type remoteSubscribers struct {
	filter policies.Filter
	peers  []*peer // that have unshared subscriptions
	groups map[string]*remoteGroup
}

// remoteGroup is the other nodes' members of one shared subscription.
type remoteGroup struct {
	members    []remoteInterest
	nextMember atomic.Uint64
}

func newInterests() interests {
	return interests{
		own:     map[engine.Interest]int{},
		holders: map[engine.SessionKey][]*peer{},
		remote:  map[directoryKey]remoteInterest{},
	}
}

// CountInterest changes how many reasons this node has for an interest. The interest is in the directory for as long as
// it has any.
func (n *Node) CountInterest(i engine.Interest, change int) {
	in := &n.interests
	in.mu.Lock()
	defer in.mu.Unlock()
	before := in.own[i]
	in.own[i] += change
	if before != 0 && before+change != 0 {
		return
	}
	// The entry is named by a hash, since a filter may hold characters that a NATS subject may not.
	value := codec.MustJSON(i)
	hash := sha256.Sum256(value)
	if before != 0 {
		value = nil
		delete(in.own, i)
	}
	n.directory.Set(hex.EncodeToString(hash[:16]), value)
}

// Expect has the other nodes start sending what the subscriptions that are about to be made will want. The caller
// calls done when they are made.
func (n *Node) Expect(wanted []engine.Interest) (done func()) {
	for _, i := range wanted {
		n.CountInterest(i, 1)
	}
	if len(wanted) > 0 {
		_ = n.barrier() // a node that is away starts sending when it is back
	}
	return func() {
		for _, i := range wanted {
			n.CountInterest(i, -1)
		}
	}
}

// directoryChanged takes an entry of another node. value is nil if the entry has been removed.
func (n *Node) directoryChanged(node, name string, value []byte) {
	if name == nodeEntry {
		n.nodeChanged(node, value)
		return
	}
	in, key := &n.interests, directoryKey{node, name}
	old, known := in.remote[key]
	if known {
		delete(in.remote, key)
		n.setRemote(old, false)
	}
	var i engine.Interest
	err := json.Unmarshal(value, &i)
	if err != nil {
		return
	}
	in.remote[key] = remoteInterest{i, n.peerNamed(node)}
	n.setRemote(in.remote[key], true)
}

// setPresent returns list with element once at its end if present is set, and otherwise without element.
func setPresent[T comparable](list []T, element T, present bool) []T {
	list = slices.DeleteFunc(list, func(other T) bool { return other == element })
	if present {
		return append(list, element)
	}
	return list
}

func (n *Node) setRemote(i remoteInterest, present bool) {
	switch {
	case i.Full == "":
		n.interests.setRemote(i, present)
	case present:
		n.engine.CountFull(i.Interest, 1)
	default:
		n.engine.CountFull(i.Interest, -1)
	}
}

func (in *interests) setRemote(i remoteInterest, present bool) {
	if i.Filter == "" {
		in.setHolder(i, present)
		return
	}
	in.routing.Lock()
	defer in.routing.Unlock()
	at := in.tree.Get(string(i.Filter))
	if at == nil {
		at = &remoteSubscribers{filter: i.Filter}
		in.tree.Set(string(i.Filter), at)
	}
	if i.Group == "" {
		at.peers = setPresent(at.peers, i.peer, present)
	} else {
		at.setMember(i, present)
	}
	if len(at.peers) == 0 && len(at.groups) == 0 {
		in.tree.Set(string(i.Filter), nil)
	}
}

func (at *remoteSubscribers) setMember(i remoteInterest, present bool) {
	if at.groups == nil {
		at.groups = map[string]*remoteGroup{}
	}
	g := at.groups[i.Group]
	if g == nil {
		g = &remoteGroup{}
		at.groups[i.Group] = g
	}
	g.members = setPresent(g.members, i, present)
	if len(g.members) == 0 {
		delete(at.groups, i.Group)
	}
}

func (in *interests) setHolder(i remoteInterest, present bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.holders[i.Session] = setPresent(in.holders[i.Session], i.peer, present)
	if len(in.holders[i.Session]) == 0 {
		delete(in.holders, i.Session)
	}
}

// holds reports whether the directory says that p has the persistent session under key.
func (in *interests) holds(p *peer, key engine.SessionKey) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	return slices.Contains(in.holders[key], p)
}

func (in *interests) setKeepsRetained(p *peer, keeps bool) {
	in.routing.Lock()
	defer in.routing.Unlock()
	in.keepsRetained = setPresent(in.keepsRetained, p, keeps)
}

// awaitRouting returns once the messages that are being routed now are in their outboxes and on their links.
func (in *interests) awaitRouting() {
	in.routing.Lock()
	defer in.routing.Unlock()
}
