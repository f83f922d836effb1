package cluster

import (
	"sync"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/engine"
	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// When a client connects, its node takes over the client id from all others. Each of them ends its own connection under
// that id, and offers the session if it has one. The client's node fetches the newest session, and then tells the
// others that theirs are superseded. A takeover has a stamp; of two at the same time, the higher stamp wins.

// takeovers are those that this node has under way.
type takeovers struct {
	mu    sync.Mutex // guards byKey
	byKey map[engine.SessionKey]*takeover
}

type takeover struct {
	stamp uint64
	done  chan struct{}
}

// beginTakeover waits for this node's earlier takeover of key, if there is one, and begins a new one.
func (n *Node) beginTakeover(key engine.SessionKey) (stamp uint64, end func()) {
	t := &n.takeovers
	t.mu.Lock()
	for t.byKey[key] != nil {
		earlier := t.byKey[key]
		t.mu.Unlock()
		<-earlier.done
		t.mu.Lock()
	}
	defer t.mu.Unlock()
	own := &takeover{stamp: n.clock.next(time.Now()), done: make(chan struct{})}
	t.byKey[key] = own
	return own.stamp, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.byKey, key)
		close(own.done)
	}
}

// Attach gives c its session, and first takes the session from any node that has it.
func (n *Node) Attach(c *engine.Connection, request *wire.Connect) (resumed bool, refused *wire.Error) {
	key := c.SessionKey()
	stamp, end := n.beginTakeover(key)
	defer end()
	responses := n.askAll(call{Method: methodTakeOver, Session: key, Stamp: stamp})
	newest, refused := n.newestOffer(key, request.CleanStart, responses)
	if refused != nil {
		return false, refused
	}
	if newest != nil {
		err := n.moveHere(c, stamp, newest.peer, newest.Offer)
		if err != nil {
			n.engine.Log.Warn("cannot move a session here", "client", key.Client, "node", newest.peer.name,
				"error", err)
			return false, wire.Errorf(wire.ServerUnavailable,
				"the session could not be moved here from the node %s; try again", newest.peer.name)
		}
	}
	resumed, refused = c.AttachHere(request, stamp)
	if refused != nil {
		return false, refused
	}
	for _, r := range responses {
		if r.Offer != nil || r.err != nil {
			hasSession := r.Offer != nil || n.interests.holds(r.peer, key)
			r.peer.tell(call{Method: methodSupersede, Session: key, Stamp: stamp}, hasSession)
		}
	}
	return resumed, nil
}

// newestOffer returns the response whose session must move here. That is nil if the client wants a clean start, or if
// no other node has a newer session than this one.
func (n *Node) newestOffer(
	key engine.SessionKey, cleanStart bool, responses []peerResponse,
) (newest *peerResponse, refused *wire.Error) {
	stamp, foundHere := n.engine.SessionStamp(key)
	for i, r := range responses {
		switch {
		case r.Error == engine.ErrNewerConnection.Error():
			return nil, wire.Errorf(wire.ServerUnavailable, "%s", engine.ErrNewerConnection)
		case cleanStart:
		case r.err != nil && stamp == 0 && n.interests.holds(r.peer, key) && !r.peer.lost():
			return nil, wire.Errorf(wire.ServerUnavailable,
				"the node %s holds this session and is out of reach for the moment; try again", r.peer.name)
		case r.Offer != nil && (r.Offer.Stamp > stamp || newest == nil && !foundHere):
			newest, stamp = &responses[i], r.Offer.Stamp
		}
	}
	return newest, nil
}

// offerSession answers another node's takeover.
func (n *Node) offerSession(key engine.SessionKey, stamp uint64) (*engine.SessionOffer, error) {
	n.takeovers.mu.Lock()
	own := n.takeovers.byKey[key]
	n.takeovers.mu.Unlock()
	if own != nil {
		if own.stamp > stamp {
			return nil, engine.ErrNewerConnection
		}
		<-own.done
	}
	return n.engine.OfferSession(key, stamp)
}
