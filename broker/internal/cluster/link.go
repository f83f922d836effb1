package cluster

import (
	"slices"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/codec"
	"github.com/telos-mqtt/telos/broker/internal/engine"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/broker/internal/stats"
)

const (
	mostLinkBytes = 256 << 20 // may wait here for one node while NATS takes nothing
	batchBytes    = 256 << 10
)

// The first byte of an item's data says what it is.
const (
	itemMessage  = 'm' // for the node's unshared subscriptions, and to be retained if it says so
	itemRetained = 'r' // only to be retained
	itemShared   = 's' // for one member of a group
	itemCall     = 'c'
	itemResponse = 'a'
)

// item is one message, call or response on a link. Its receiver recognises a repeat by seq.
type item struct {
	seq    uint64
	topic  string // empty unless it is a message
	data   []byte
	ticket journal.Ticket
	stored bool // it must outlive a crash of this node
	// exactlyOnce says that it must not leave before it is on disk here. Otherwise its publisher could send it again
	// after a crash, and it would arrive under a second seq.
	exactlyOnce bool
	ignoreLimit bool // it is queued even if the link is full
}

func (it *item) size() int { return len(it.data) + message.Overhead }

func (p *peer) backlog() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.queue)
}

func (p *peer) holdsOver(bytes int) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.bytes > bytes
}

// push queues an item, and returns the ticket at which it is safe from a crash.
func (p *peer) push(it item) journal.Ticket {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.running.Err() != nil {
		return 0
	}
	limit := mostLinkBytes
	if it.stored && p.node.engine.RefuseOverflow {
		limit += engine.OverflowSlack
	}
	if !it.ignoreLimit && p.bytes > limit {
		p.countDrop(stats.LinkFull, it.topic)
		return 0
	}
	p.lastSeq++
	it.seq = p.lastSeq
	if it.stored {
		record := sessionstore.LinkItem{Node: p.name, Seq: it.seq, Topic: it.topic, Data: it.data}
		it.ticket = p.node.store.PutLinkItem(record)
	}
	p.enqueue(it)
	return it.ticket
}

// restore queues an item that was read from the disk.
func (p *peer) restore(stored sessionstore.LinkItem) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.enqueue(item{seq: stored.Seq, topic: stored.Topic, data: stored.Data, stored: true})
}

// enqueue needs p.mu.
func (p *peer) enqueue(it item) {
	p.queue = append(p.queue, it)
	p.bytes += it.size()
	if len(p.queue) == 1 {
		select {
		case p.wake <- struct{}{}:
		default:
		}
	}
}

// countDrop counts and logs a message that the node will not get. It needs p.mu.
func (p *peer) countDrop(cause stats.DropCause, topic string) {
	p.node.engine.Stats.Dropped[cause].Add(1)
	p.node.engine.Gate.RecordDrop(topic, cause, "it was on its way to the node "+p.name)
	p.drops++
	if stats.WorthLogging(p.drops) {
		p.node.engine.Log.Warn("message dropped",
			"node", p.name, "topic", topic, "cause", stats.DropCauses[cause], "dropped_so_far", p.drops)
	}
}

// keepSending sends one batch at a time. Each begins with the first item that NATS has not confirmed, so the receiver
// may see a repeat, but never a gap.
func (p *peer) keepSending() {
	const retryPause = 50 * time.Millisecond
	select {
	case <-p.node.caughtUp:
	case <-p.running.Done():
	}
	var batch []byte
	for p.running.Err() == nil {
		if cap(batch) > 2*batchBytes {
			batch = nil
		}
		var (
			lastSeq uint64
			awaited journal.Ticket
			err     error
		)
		batch, lastSeq, awaited = p.nextBatch(batch[:0])
		switch {
		case lastSeq != 0:
			err = p.node.mesh.Send(p.name, batch)
			if err == nil {
				p.confirm(lastSeq)
			}
		case awaited != 0:
			err = p.node.store.Wait(awaited)
		default:
			select {
			case <-p.running.Done():
			case <-p.wake:
			}
		}
		if err != nil {
			p.sleep(retryPause)
		}
	}
}

// nextBatch appends a header and the items that may leave, and returns the seq of the last of them, or 0. If it stops
// at an item that is not on disk yet, it also returns the ticket to wait for.
func (p *peer) nextBatch(batch []byte) (_ []byte, lastSeq uint64, awaited journal.Ticket) {
	n := p.node
	batch = codec.AppendText(codec.AppendText(batch, n.self.Name), n.self.Store)
	batch = codec.AppendNumbers(batch, n.clock.last.Load())
	p.mu.Lock()
	defer p.mu.Unlock()
	for i := 0; i < len(p.queue) && len(batch) < batchBytes; i++ {
		it := &p.queue[i]
		if it.exactlyOnce && !n.store.Durable(it.ticket) {
			return batch, lastSeq, it.ticket
		}
		batch = codec.AppendText(codec.AppendNumbers(batch, it.seq), it.data)
		lastSeq = it.seq
	}
	return batch, lastSeq, 0
}

// confirm removes the items up to lastSeq, which NATS has taken.
func (p *peer) confirm(lastSeq uint64) {
	const largestIdleQueue = 1024
	p.mu.Lock()
	defer p.mu.Unlock()
	count := 0
	for ; count < len(p.queue) && p.queue[count].seq <= lastSeq; count++ {
		p.forget(&p.queue[count])
	}
	clear(p.queue[:count])
	switch {
	case count < len(p.queue):
		p.queue = p.queue[count:]
	case cap(p.queue) <= largestIdleQueue:
		p.queue = p.queue[:0]
	default:
		p.queue = nil
	}
}

// forget frees the room that an item takes on the link and on disk. It needs p.mu.
func (p *peer) forget(it *item) journal.Ticket {
	p.bytes -= it.size()
	if !it.stored {
		return 0
	}
	return p.node.store.RemoveLinkItem(p.name, it.seq)
}

// discard drops the items that matches picks, and counts the messages among them.
func (p *peer) discard(cause stats.DropCause, matches func(*item) bool) (count int, ticket journal.Ticket) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.queue = slices.DeleteFunc(p.queue, func(it item) bool {
		if !matches(&it) {
			return false
		}
		ticket = max(ticket, p.forget(&it))
		if it.topic != "" {
			count++
			p.countDrop(cause, it.topic)
		}
		return true
	})
	return count, ticket
}
