package engine

import (
	"bytes"
	"context"
	"encoding/binary"
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/mesh"
	"github.com/telos-mqtt/telos/policies"
)

const (
	linkBytes      = 256 << 20 // wait here for one node while NATS takes none
	linkBatchBytes = 256 << 10
	bootShift      = 40

	probeInterval = 250 * time.Millisecond
	// Clients may start afresh without the sessions that a node holds once it has
	// been away for longer than a restart takes, or silent for longer than a hiccup.
	absentForGood = 10 * time.Second
	silentForGood = 30 * time.Second
)

// What an item on a link is: its first byte.
const (
	itemMessage  = 'm' // for the node's own subscriptions, and to retain if it says so
	itemRetained = 'r' // only to retain
	itemShared   = 's' // for one member of a group
	itemCall     = 'c'
	itemAnswer   = 'a'
)

// item is one thing on a link. Its receiver knows a repeat by seq.
type item struct {
	seq    uint64
	topic  string // if it is a message
	data   []byte
	ticket journal.Ticket
	stored bool // it must outlive a crash of this node
	// exact says that it must not leave before it is on disk here, or its
	// publisher could send it again after a crash, under another seq.
	exact  bool
	forced bool // it is queued whatever the limit
}

// peer is another node, and the link to it.
type peer struct {
	cluster *cluster
	name    string
	record  atomic.Pointer[nodeRecord] // nil until the directory has it
	running context.Context
	stop    context.CancelFunc
	wake    chan struct{}

	presence atomic.Int32 // a mesh.Presence, readable without mu

	mu      sync.Mutex // guards the fields below
	queue   []item
	bytes   int
	lastSeq uint64
	drops   uint64
	gone    chan struct{} // closed while it is not present
	silent  time.Time     // since when, with NATS there to ask
}

func newPeer(c *cluster, name string) *peer {
	p := &peer{cluster: c, name: name, wake: make(chan struct{}, 1), gone: make(chan struct{}), lastSeq: c.self.Boot << bootShift}
	p.running, p.stop = context.WithCancel(c.running)
	return p
}

func (p *peer) is(presence mesh.Presence) bool { return mesh.Presence(p.presence.Load()) == presence }

func (p *peer) setPresence(now mesh.Presence) {
	p.mu.Lock()
	defer p.mu.Unlock()
	was := mesh.Presence(p.presence.Swap(int32(now)))
	if was == mesh.Present || !p.cluster.mesh.Connected() {
		p.silent = time.Now()
	}
	switch {
	case was == mesh.Present && now != mesh.Present:
		close(p.gone)
		p.cluster.Log.Warn("a node does not answer; its messages wait for it", "node", p.name)
	case was != mesh.Present && now == mesh.Present:
		p.gone = make(chan struct{})
		p.cluster.Log.Info("a node is back", "node", p.name)
	}
}

// departure is closed once the peer is not present.
func (p *peer) departure() <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.gone
}

// lost reports whether the peer is down, and not just out of reach for a moment.
func (p *peer) lost() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	away := time.Since(p.silent)
	return p.is(mesh.Absent) && away > absentForGood || p.is(mesh.Silent) && away > silentForGood
}

func (p *peer) probe() {
	for {
		// An entry written meanwhile shows that the node has started since the question was put.
		record := p.record.Load()
		if presence := p.cluster.mesh.Probe(p.name); p.running.Err() == nil && (p.record.Load() == record || presence == mesh.Present) {
			p.setPresence(presence)
		}
		if !p.pause(probeInterval) {
			return
		}
	}
}

func (p *peer) pause(d time.Duration) bool {
	select {
	case <-p.running.Done():
		return false
	case <-time.After(d):
		return true
	}
}

func (p *peer) backlog() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.queue)
}

func (p *peer) key(seq uint64) []byte { return keyOf(hashOf(p.name), seq) }

// push queues it, and returns the ticket at which it is safe.
func (p *peer) push(it item) journal.Ticket {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.running.Err() != nil {
		return 0
	}
	if !it.forced && p.bytes > linkBytes {
		p.dropped(droppedLinkFull, it.topic)
		return 0
	}
	p.lastSeq++
	if it.seq = p.lastSeq; it.stored {
		value := appendText(appendText(make([]byte, 0, len(it.data)+len(it.topic)+80), p.name), it.topic)
		it.ticket = p.cluster.store.Put(tableLinks, p.key(it.seq), append(value, it.data...))
	}
	p.enqueue(it)
	return it.ticket
}

func (p *peer) enqueue(it item) {
	if p.queue, p.bytes = append(p.queue, it), p.bytes+len(it.data)+messageOverhead; len(p.queue) == 1 {
		select {
		case p.wake <- struct{}{}:
		default:
		}
	}
}

// dropped counts a message that the node will not get. p.mu must be held.
func (p *peer) dropped(cause dropCause, topic string) {
	p.cluster.Stats.Dropped[cause].Add(1)
	if p.drops++; bits.OnesCount64(p.drops) == 1 {
		p.cluster.Log.Warn("message dropped", "node", p.name, "topic", topic, "cause", DropCauses[cause], "dropped_so_far", p.drops)
	}
}

func (c *cluster) restoreItem(key, value []byte) error {
	d := decoder{data: value}
	name, topic := string(d.text()), string(d.text())
	if d.err != nil || len(key) != 16 {
		return errDamaged
	}
	p := c.peerNamed(name)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.enqueue(item{seq: binary.BigEndian.Uint64(key[8:]), topic: topic, data: bytes.Clone(d.data), stored: true})
	return nil
}

// run sends one batch at a time, each from the first item that NATS has not
// confirmed, so that the receiver sees repeats at worst and never a gap.
func (p *peer) run() {
	const retryPause = 50 * time.Millisecond
	c := p.cluster
	select {
	case <-c.caughtUp:
	case <-p.running.Done():
		return
	}
	var batch []byte
	for {
		var (
			last    uint64
			awaited journal.Ticket
		)
		if cap(batch) > 2*linkBatchBytes {
			batch = nil
		}
		batch, last, awaited = p.nextBatch(batch[:0])
		switch {
		case last != 0 && c.mesh.Send(p.name, batch) == nil:
			p.confirm(last)
		case last != 0 || awaited != 0 && c.store.Wait(awaited) != nil:
			if !p.pause(retryPause) {
				return
			}
		case awaited == 0:
			select {
			case <-p.running.Done():
				return
			case <-p.wake:
			}
		}
	}
}

// nextBatch appends the items that may leave, and returns the seq of the last.
// If the first may not, it returns the ticket to wait for.
func (p *peer) nextBatch(batch []byte) (_ []byte, last uint64, awaited journal.Ticket) {
	c := p.cluster
	batch = appendNumbers(appendText(appendText(batch, c.self.Name), c.self.Store), c.clock.last.Load())
	p.mu.Lock()
	defer p.mu.Unlock()
	for i := 0; i < len(p.queue) && len(batch) < linkBatchBytes; i++ {
		it := &p.queue[i]
		if it.exact && !c.store.Durable(it.ticket) {
			return batch, last, it.ticket
		}
		batch, last = appendText(appendNumbers(batch, it.seq), it.data), it.seq
	}
	return batch, last, 0
}

func (p *peer) confirm(last uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	n := 0
	for ; n < len(p.queue) && p.queue[n].seq <= last; n++ {
		p.forget(&p.queue[n])
	}
	clear(p.queue[:n])
	if n == len(p.queue) && cap(p.queue) <= batchEntries {
		p.queue = p.queue[:0]
	} else if p.queue = p.queue[n:]; len(p.queue) == 0 {
		p.queue = nil
	}
}

func (p *peer) forget(it *item) (ticket journal.Ticket) {
	if p.bytes -= len(it.data) + messageOverhead; it.stored {
		ticket = p.cluster.store.Delete(tableLinks, p.key(it.seq))
	}
	return ticket
}

// discard drops the items that doomed picks, and counts the messages among them.
func (p *peer) discard(cause dropCause, doomed func(*item) bool) (count int, ticket journal.Ticket) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.queue = slices.DeleteFunc(p.queue, func(it item) bool {
		if !doomed(&it) {
			return false
		}
		if ticket = max(ticket, p.forget(&it)); it.topic != "" {
			count++
			p.dropped(cause, it.topic)
		}
		return true
	})
	return count, ticket
}

func (p *peer) erase(filter policies.Filter) (int, journal.Ticket) {
	return p.discard(droppedErased, func(it *item) bool { return it.topic != "" && filter.Matches(it.topic) })
}

func (p *peer) close() {
	p.stop()
	p.setPresence(mesh.Absent)
	p.discard(droppedNodeGone, func(*item) bool { return true })
}
