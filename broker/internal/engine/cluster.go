package engine

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"hash/fnv"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/mesh"
	"github.com/telos-mqtt/telos/policies"
)

// cluster is the engine's dealings with other nodes. Everything that one node
// has for another, messages and calls alike, goes down one ordered link; so an
// answer proves that all that was sent before it has arrived.
type cluster struct {
	*Engine
	mesh      *mesh.Mesh
	directory *mesh.Directory
	self      nodeRecord
	clock     clock
	interests interests
	inbox     inbox
	claims    claims
	calls     calls
	senders   sync.WaitGroup

	peersMu sync.Mutex // guards peers and greeted
	peers   map[string]*peer
	greeted map[string]string // by node: the store that has been sent our retained messages
	joined  atomic.Bool
}

// nodeRecord is a node's entry in the directory, and on its own disk.
type nodeRecord struct {
	Name string `json:"name"`
	// Store tells a node that comes back from a new one under the old name.
	Store string `json:"store"`
	// Boot rises with each start, and is the high part of sequence numbers on links.
	Boot    uint64 `json:"boot"`
	Passive bool   `json:"passive,omitempty"` // it has no clients
	Removed bool   `json:"removed,omitempty"`
}

const nodeEntry = "node"

// clock gives stamps that order events across nodes: one that follows from
// another has the higher stamp, whatever the machines' clocks say.
type clock struct {
	last atomic.Uint64
	node uint64 // the low bits, which keep the nodes' stamps apart
}

const clockNodeBits = 12

var clockEpoch = time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)

func (c *clock) next(now time.Time) uint64 {
	wall := uint64(max(now.Sub(clockEpoch).Microseconds(), 0))
	for {
		last := c.last.Load()
		if next := max(wall, last>>clockNodeBits+1)<<clockNodeBits | c.node; c.last.CompareAndSwap(last, next) {
			return next
		}
	}
}

func (c *clock) observe(stamp uint64) {
	for last := c.last.Load(); stamp > last && !c.last.CompareAndSwap(last, stamp); {
		last = c.last.Load()
	}
}

// observe keeps the clock ahead of a stored stamp. It may be called on a nil cluster.
func (c *cluster) observe(stamp uint64) {
	if c != nil {
		c.clock.observe(stamp)
	}
}

func hashOf(name string) uint64 {
	h := fnv.New64a()
	_, _ = h.Write([]byte(name)) // a hash takes all that it is given
	return h.Sum64()
}

// newCluster reads this node's own records. It shares nothing before join.
func newCluster(e *Engine) (*cluster, error) {
	c := &cluster{Engine: e, mesh: e.Mesh, peers: map[string]*peer{}, greeted: map[string]string{}}
	c.directory = e.Mesh.NewDirectory(c.directoryChanged)
	c.self = nodeRecord{Name: e.Mesh.Node, Store: rand.Text()}
	c.clock.node = hashOf(c.self.Name) % (1 << clockNodeBits)
	c.inbox.marks, c.inbox.consents = map[string]uint64{}, consents{}
	err := e.store.Each(tableNode, func(_, value []byte) error { return json.Unmarshal(value, &c.self) })
	if err != nil {
		return nil, err
	}
	if c.self.Name != e.Mesh.Node {
		return nil, fmt.Errorf("%s belongs to the node %q; start with --node %s, or with an empty data folder", e.File, c.self.Name, c.self.Name)
	}
	c.self.Boot, c.self.Passive = c.self.Boot+1, e.Passive
	if err := e.store.Wait(e.store.Put(tableNode, []byte(nodeEntry), mustJSON(c.self))); err != nil {
		return nil, err
	}
	for table, load := range map[journal.Table]func(key, value []byte) error{
		tableGreeted: func(key, value []byte) error { c.greeted[string(key)] = string(value); return nil },
		tableMarks:   c.inbox.restoreMark,
		tableLinks:   c.restoreItem,
	} {
		if err := e.store.Each(table, load); err != nil {
			return nil, fmt.Errorf("read %s, table %c: %w", e.File, table, err)
		}
	}
	return c, nil
}

// join returns once this node has all that was sent to it while it was away,
// and every node that is up knows what it wants.
func (c *cluster) join(ctx context.Context) error {
	entry, err := c.directory.Get(ctx, c.self.Name, nodeEntry)
	if err != nil {
		return err
	}
	var known nodeRecord
	if json.Unmarshal(entry, &known) == nil && known.Removed && known.Store == c.self.Store {
		return fmt.Errorf("the node %q was removed from the cluster, and has missed takeovers and erasures since; delete %s to join as a new one", known.Name, c.File)
	}
	c.directory.Set(nodeEntry, mustJSON(c.self))
	c.directory.Watch()
	if err := c.directory.Await(ctx, 0); err != nil {
		return fmt.Errorf("reading the cluster's directory: %w", err)
	}
	if err := c.mesh.Receive(ctx, c); err != nil {
		return err
	}
	if _, err := c.directory.Flush(ctx); err != nil {
		return fmt.Errorf("writing to the cluster's directory: %w", err)
	}
	c.joined.Store(true)
	for _, p := range c.allPeers() {
		c.greet(p)
	}
	c.barrier()
	return nil
}

// leave gives the links a moment to empty. What stays on them at QoS 1 or 2 is on disk.
func (c *cluster) leave() {
	const poll, patience = 5 * time.Millisecond, time.Second
	busy := func(p *peer) bool { return p.backlog() > 0 }
	for start := time.Now(); c.mesh.Connected() && time.Since(start) < patience && slices.ContainsFunc(c.allPeers(), busy); {
		time.Sleep(poll)
	}
	c.stop()
	c.mesh.Close()
	c.senders.Wait()
}

// peerNamed returns the peer of that name, and makes it if it is new.
func (c *cluster) peerNamed(name string) *peer {
	c.peersMu.Lock()
	defer c.peersMu.Unlock()
	p := c.peers[name]
	if p == nil {
		p = newPeer(c, name)
		c.peers[name] = p
		c.senders.Go(p.run)
		c.senders.Go(p.probe)
	}
	return p
}

func (c *cluster) allPeers() []*peer {
	c.peersMu.Lock()
	defer c.peersMu.Unlock()
	return slices.Collect(maps.Values(c.peers))
}

// nodeChanged takes a node's entry in the directory.
func (c *cluster) nodeChanged(name string, value []byte) {
	var record nodeRecord
	if json.Unmarshal(value, &record) != nil {
		return // a lost entry is put back by its node
	}
	p := c.peerNamed(name)
	if record.Removed {
		c.dismiss(p)
		return
	}
	p.record.Store(&record)
	c.interests.setRetainer(p, !record.Passive)
	if c.joined.Load() {
		p.setPresence(mesh.Present) // it has just written that entry
		c.greet(p)
	}
}

// greet sends the retained messages to a node that has never had them from this one.
func (c *cluster) greet(p *peer) {
	record := p.record.Load()
	c.peersMu.Lock()
	isNew := record != nil && !record.Passive && c.greeted[p.name] != record.Store
	if isNew {
		c.greeted[p.name] = record.Store
	}
	c.peersMu.Unlock()
	if !isNew {
		return
	}
	c.store.Together(func() {
		c.retained.mu.RLock()
		defer c.retained.mu.RUnlock()
		c.retained.tree.All(func(m *message) {
			if !m.volatile {
				p.push(item{topic: m.topic, data: encodeMessage([]byte{itemRetained}, m), stored: true, forced: true})
			}
		})
		c.store.Put(tableGreeted, []byte(p.name), []byte(record.Store))
	})
}

func (c *cluster) dismiss(p *peer) {
	c.interests.setRetainer(p, false)
	c.peersMu.Lock()
	delete(c.peers, p.name)
	c.peersMu.Unlock()
	p.close()
}

// RemoveNode drops a node that is gone for good: what it wanted, and all that waits for it.
func (e *Engine) RemoveNode(ctx context.Context, name string) error {
	c := e.cluster
	if c == nil {
		return policies.Refuse(policies.NotFound, "this broker is not part of a cluster")
	}
	peers := c.allPeers()
	i := slices.IndexFunc(peers, func(p *peer) bool { return p.name == name && p.record.Load() != nil })
	switch {
	case name == c.self.Name || i >= 0 && c.mesh.Probe(name) == mesh.Present:
		return policies.Refuse(policies.Conflict, "the node %q is running; stop it first", name)
	case i < 0:
		return policies.Refuse(policies.NotFound, "there is no node %.80q", name)
	}
	record := *peers[i].record.Load()
	record.Removed = true
	if err := c.directory.Replace(ctx, name, nodeEntry, mustJSON(record)); err != nil {
		return err
	}
	return c.mesh.DeleteInbox(ctx, name)
}
