package engine

import (
	"cmp"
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
	// caughtUp is closed once the inbox has been read. Until then nothing leaves: an erasure may be waiting there.
	caughtUp chan struct{}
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

// newCluster reads this node's own records. It shares no interest before join.
func newCluster(ctx context.Context, e *Engine) (*cluster, error) {
	c := &cluster{Engine: e, mesh: e.Mesh, peers: map[string]*peer{}, greeted: map[string]string{}, caughtUp: make(chan struct{})}
	c.directory = e.Mesh.NewDirectory(c.directoryChanged, c.checkMembership)
	c.self = nodeRecord{Name: e.Mesh.Node, Store: rand.Text()}
	c.clock.node = hashOf(c.self.Name) % (1 << clockNodeBits)
	c.inbox.marks, c.inbox.consents = map[string]uint64{}, consents{}
	if err := c.identify(ctx); err != nil {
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

// identify settles who this node is, before anything leaves it.
func (c *cluster) identify(ctx context.Context) error {
	if err := c.store.Each(tableNode, func(_, value []byte) error { return json.Unmarshal(value, &c.self) }); err != nil {
		return err
	}
	if c.self.Name != c.mesh.Node {
		return fmt.Errorf("%s belongs to the node %q; start with --node %s, or with an empty data folder", c.File, c.self.Name, c.self.Name)
	}
	entry, err := c.directory.Enter(ctx, nodeEntry)
	if err == nil {
		err = c.checkMembership(nodeEntry, entry)
	}
	if err != nil {
		return err
	}
	// A file that was restored from a backup has an old count, under which all that it sent would pass for repeats.
	var known nodeRecord
	if json.Unmarshal(entry, &known) == nil {
		c.self.Boot = max(c.self.Boot, known.Boot)
	}
	c.self.Boot, c.self.Passive = c.self.Boot+1, c.Passive
	return c.store.Wait(c.store.Put(tableNode, []byte(nodeEntry), mustJSON(c.self)))
}

// checkMembership is given this node's entries as the directory has them.
func (c *cluster) checkMembership(name string, value []byte) error {
	var known nodeRecord
	if name == nodeEntry && json.Unmarshal(value, &known) == nil && known.Removed && known.Store == c.self.Store {
		return fmt.Errorf("the node %q was removed from the cluster, and has missed takeovers and erasures since; delete %s to join as a new one", known.Name, c.File)
	}
	return nil
}

// join returns once this node has all that was sent to it while it was away,
// and every node that is up knows what it wants.
func (c *cluster) join(ctx context.Context) error {
	c.directory.Set(nodeEntry, mustJSON(c.self))
	c.directory.Watch()
	if err := c.directory.Await(ctx, 0); err != nil {
		return fmt.Errorf("reading the cluster's directory: %w", err)
	}
	if err := c.mesh.Receive(ctx, c); err != nil {
		return err
	}
	close(c.caughtUp)
	if _, err := c.directory.Flush(ctx); err != nil {
		return fmt.Errorf("writing to the cluster's directory: %w", err)
	}
	c.joined.Store(true)
	for _, p := range c.allPeers() {
		c.greet(p)
	}
	_ = c.barrier() // a node that is away learns of this one when it is back
	return nil
}

// leave gives the links a moment to empty. What stays on them at QoS 1 or 2 is on disk.
func (c *cluster) leave() {
	const poll, patience = 5 * time.Millisecond, time.Second
	ctx, cancel := context.WithTimeout(c.running, patience)
	defer cancel()
	if c.joined.Load() && c.mesh.Connected() {
		_, _ = c.directory.Flush(ctx) // or the others go on sending what the clean sessions wanted, until this node is back
	}
	busy := func(p *peer) bool { return p.backlog() > 0 }
	for c.mesh.Connected() && ctx.Err() == nil && slices.ContainsFunc(c.allPeers(), busy) {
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
	} else if record != nil && record.Passive && c.greeted[p.name] != "" {
		delete(c.greeted, p.name) // it misses them from now on
		c.store.Delete(tableGreeted, []byte(p.name))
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
	i := slices.IndexFunc(peers, func(p *peer) bool { return p.name == name })
	switch {
	case name == c.self.Name || i >= 0 && c.mesh.Probe(name) == mesh.Present:
		return policies.Refuse(policies.Conflict, "the node %q is running; stop it first", name)
	case i < 0:
		return policies.Refuse(policies.NotFound, "there is no node %.80q", name)
	}
	record := *cmp.Or(peers[i].record.Load(), &nodeRecord{Name: name}) // NATS may have lost it
	record.Removed = true
	if err := c.directory.Replace(ctx, name, nodeEntry, mustJSON(record)); err != nil {
		return err
	}
	return c.mesh.DeleteInbox(ctx, name)
}

// ReachableNodes counts the other nodes that answer.
func (e *Engine) ReachableNodes() (count int64) {
	for _, p := range e.cluster.allPeers() {
		count += int64(bit(p.is(mesh.Present)))
	}
	return count
}

// LinkBacklog counts what waits here for NATS to take it.
func (e *Engine) LinkBacklog() (count int64) {
	for _, p := range e.cluster.allPeers() {
		count += int64(p.backlog())
	}
	return count
}
