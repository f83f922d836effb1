package cluster

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/codec"
	"github.com/telos-mqtt/telos/broker/internal/engine"
	"github.com/telos-mqtt/telos/broker/internal/mesh"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/policies"
)

// nodeEntry is the name of a node's own record in the directory.
const nodeEntry = "node"

// Config says how a Node reaches the others.
type Config struct {
	Mesh    mesh.Config
	Passive bool // no client will connect to this node
	// FlushDecisions, if set, returns once other nodes can read all that this one has recorded.
	FlushDecisions func(context.Context) error
}

// Node is one member of a cluster.
type Node struct {
	config    Config
	engine    *engine.Engine
	store     *sessionstore.Store
	mesh      *mesh.Mesh
	directory *mesh.Directory
	self      sessionstore.Node
	clock     clock
	interests interests
	inbox     inbox
	takeovers takeovers
	calls     pendingCalls
	senders   sync.WaitGroup
	joined    atomic.Bool
	// caughtUp is closed once the inbox has been read. Nothing is sent before that, as an erasure may be waiting there.
	caughtUp chan struct{}

	peersMu      sync.Mutex // guards the fields below
	peers        map[string]*peer
	retainedSent map[string]string // by node: its store id when it was sent our retained messages
}

// Join opens an engine as a node of the cluster. It returns, within ctx, once the node has all that was sent to it
// while it was away, and every node that is up knows what it wants.
func Join(ctx context.Context, config Config, core engine.Config, snapshot *policies.Snapshot) (*Node, error) {
	m, err := mesh.Connect(config.Mesh)
	if err != nil {
		return nil, err
	}
	e, err := engine.New(core, snapshot)
	if err != nil {
		m.Close()
		return nil, err
	}
	n := &Node{
		config: config, engine: e, store: e.Store, mesh: m,
		self:      sessionstore.Node{Name: m.Node, Store: rand.Text()},
		clock:     clock{node: sessionstore.NodeHash(m.Node) % (1 << message.StampNodeBits)},
		interests: newInterests(),
		inbox:     inbox{consents: message.ConsentCache{}},
		takeovers: takeovers{byKey: map[engine.SessionKey]*takeover{}},
		calls:     pendingCalls{byID: map[uint64]chan response{}},
		caughtUp:  make(chan struct{}),
		peers:     map[string]*peer{},
	}
	n.directory = m.NewDirectory(n.directoryChanged, n.checkMembership)
	err = n.identify(ctx)
	if err == nil {
		err = n.restore()
	}
	if err == nil {
		err = n.catchUp(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

// Engine returns the node's engine, which the Node closes.
func (n *Node) Engine() *engine.Engine { return n.engine }

// identify works out who this node is, before it sends anything.
func (n *Node) identify(ctx context.Context) error {
	err := n.store.LoadNode(&n.self)
	if err != nil {
		return err
	}
	if n.self.Name != n.mesh.Node {
		return fmt.Errorf("%s belongs to the node %q; start with --node %s, or with an empty data folder",
			n.store.Path, n.self.Name, n.self.Name)
	}
	entry, err := n.directory.Enter(ctx, nodeEntry)
	if err == nil {
		err = n.checkMembership(nodeEntry, entry)
	}
	if err != nil {
		return err
	}
	// A file that was restored from a backup has an old boot count. With that, the other nodes would take all that
	// this one sends for repeats.
	known, ok := decodeNode(entry)
	if ok {
		n.self.Boot = max(n.self.Boot, known.Boot)
	}
	n.self.Boot++
	n.self.Passive = n.config.Passive
	return n.store.Wait(n.store.PutNode(n.self))
}

func decodeNode(entry []byte) (record sessionstore.Node, ok bool) {
	err := json.Unmarshal(entry, &record)
	return record, err == nil
}

// checkMembership is given this node's entries as the directory has them. It fails if the node has been removed.
func (n *Node) checkMembership(name string, value []byte) error {
	if name != nodeEntry {
		return nil
	}
	known, ok := decodeNode(value)
	if ok && known.Removed && known.Store == n.self.Store {
		return fmt.Errorf("the node %q was removed from the cluster, and has missed takeovers and erasures since; "+
			"delete %s to join as a new one", known.Name, n.store.Path)
	}
	return nil
}

// restore loads the links, and then the engine's sessions and messages.
func (n *Node) restore() error {
	links, err := n.store.LoadLinks()
	if err != nil {
		return err
	}
	n.retainedSent, n.inbox.lastReceived = links.RetainedSent, links.LastReceived
	for _, stored := range links.Waiting {
		n.peerNamed(stored.Node).restore(stored)
	}
	highestStamp, err := n.engine.RestoreInCluster(n)
	n.clock.observe(highestStamp)
	return err
}

func (n *Node) catchUp(ctx context.Context) error {
	n.directory.Set(nodeEntry, codec.MustJSON(n.self))
	n.directory.Watch()
	err := n.directory.Await(ctx, 0)
	if err != nil {
		return fmt.Errorf("reading the cluster's directory: %w", err)
	}
	err = n.mesh.Receive(ctx, n)
	if err != nil {
		return err
	}
	close(n.caughtUp)
	_, err = n.directory.Flush(ctx)
	if err != nil {
		return fmt.Errorf("writing to the cluster's directory: %w", err)
	}
	n.joined.Store(true)
	for _, p := range n.allPeers() {
		n.sendRetainedOnce(p)
	}
	_ = n.barrier() // a node that is away learns of this one when it is back
	return nil
}

// Close gives the links a moment to empty, and closes the engine. What stays on a link at QoS 1 or 2 is on disk.
func (n *Node) Close() error {
	const poll, patience = 5 * time.Millisecond, time.Second
	ctx, cancel := context.WithTimeout(n.engine.Context(), patience)
	defer cancel()
	if n.joined.Load() && n.mesh.Connected() {
		// Without this, the others would go on sending what the clean sessions wanted until this node is back.
		_, _ = n.directory.Flush(ctx)
	}
	for n.mesh.Connected() && ctx.Err() == nil && n.LinkBacklog() > 0 {
		time.Sleep(poll)
	}
	n.engine.Stop()
	n.mesh.Close()
	n.senders.Wait()
	return n.engine.Close()
}
