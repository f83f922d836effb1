package cluster

import (
	"github.com/telos-mqtt/telos/broker/internal/backlog"
	"github.com/telos-mqtt/telos/broker/internal/engine"
)

// A session moves while publishers go on. For a moment both nodes have its subscriptions and queue its messages.
// Barriers make sure that each message is in at least one of the two outboxes, and its stamp shows when it is in both.
// The old node keeps everything until the new one has it on disk. No session moves while some node is out of reach
// and may yet come back with messages for it.

// moveHere moves the session that from has offered to this node.
func (n *Node) moveHere(c *engine.Connection, stamp uint64, from *peer, offer *engine.SessionOffer) error {
	key := c.SessionKey()
	err := n.engine.SupersedeAndWait(key, stamp)
	if err != nil {
		return err
	}
	// Nothing that the old node has delivered already may still be on its way here.
	err = n.barrier()
	if err != nil {
		return err
	}
	arriving, err := c.PrepareSession(offer)
	if err != nil {
		return err
	}
	contents, err := n.fetchContents(key, stamp, from)
	if err == nil {
		err = arriving.Adopt(contents, stamp, func(rest backlog.Span) (*engine.SessionContents, error) {
			r, err := from.ask(call{Method: methodHandOverBacklog, Session: key, Stamp: stamp, Backlog: &rest})
			return r.Contents, err
		})
	}
	if err != nil {
		n.engine.Supersede(key, stamp)
	}
	return err
}

// fetchContents returns what the old node holds for a session that has been prepared here.
func (n *Node) fetchContents(key engine.SessionKey, stamp uint64, from *peer) (*engine.SessionContents, error) {
	// From here on, every node sends the session's messages to this one too.
	err := n.barrier()
	if err != nil {
		return nil, err
	}
	r, err := from.ask(call{Method: methodHandOver, Session: key, Stamp: stamp, Backlog: &backlog.Span{}})
	if err != nil {
		return nil, err
	}
	// A message that the old node has handed over may also be on its way here. It must arrive before the two are
	// merged.
	return r.Contents, n.barrier()
}

// handOver answers with a session's contents, once all that was sent here for it has arrived.
func (n *Node) handOver(c call) (*engine.SessionContents, error) {
	err := n.barrier()
	if err != nil {
		return nil, err
	}
	n.interests.awaitRouting()
	return n.engine.HandOver(c.Session, c.Stamp, c.Backlog != nil)
}
