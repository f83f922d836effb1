package engine

import (
	"errors"
	"sync"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/wire"
)

// A client id is taken over across nodes by a claim, which carries a stamp.
// Each node ends its own connection under that id and offers the session, if
// it has one. The claimant fetches the latest, and then tells the others that
// theirs are superseded. Of two claims at once the higher stamp wins.

// claims are this node's that are under way.
type claims struct {
	mu    sync.Mutex // guards byKey
	byKey map[sessionKey]*claim
}

type claim struct {
	stamp uint64
	done  chan struct{}
}

// sessionOffer is a session without its messages.
type sessionOffer struct {
	Stamp         uint64               `json:"stamp"`
	Subscriptions []subscriptionRecord `json:"subscriptions"`
}

var errOutbid = errors.New("the client has connected to another node since")

// begin waits for this node's earlier claim on key, if any, and makes a new one.
func (c *cluster) begin(key sessionKey) (stamp uint64, end func()) {
	for {
		c.claims.mu.Lock()
		earlier := c.claims.byKey[key]
		if earlier == nil {
			break
		}
		c.claims.mu.Unlock()
		<-earlier.done
	}
	defer c.claims.mu.Unlock()
	own := &claim{stamp: c.clock.next(time.Now()), done: make(chan struct{})}
	if c.claims.byKey == nil {
		c.claims.byKey = map[sessionKey]*claim{}
	}
	c.claims.byKey[key] = own
	return own.stamp, func() {
		c.claims.mu.Lock()
		defer c.claims.mu.Unlock()
		delete(c.claims.byKey, key)
		close(own.done)
	}
}

// attach is Engine.attach for the whole cluster.
func (c *cluster) attach(cl *client, request *wire.Connect) (resumed bool, refused *wire.Error) {
	key := keyFor(cl.id, cl.identity)
	stamp, end := c.begin(key)
	defer end()
	cl.stamp = stamp
	responses := c.askAll(call{Method: methodClaim, Session: key, Stamp: stamp})
	if refused := c.bring(cl, request, responses); refused != nil {
		return false, refused
	}
	if resumed, refused = c.Engine.attach(cl, request); refused != nil {
		return false, refused
	}
	for _, r := range responses {
		if r.Offer != nil || r.err != nil {
			r.peer.tell(call{Method: methodSupersede, Session: key, Stamp: stamp}, r.Offer != nil || c.interests.holds(r.peer, key))
		}
	}
	return resumed, nil
}

// bring moves the client's session here, if it wants one and another node has the latest.
func (c *cluster) bring(cl *client, request *wire.Connect, responses []response) *wire.Error {
	key := keyFor(cl.id, cl.identity)
	var (
		latest *response
		stamp  uint64
	)
	local := c.registry.find(key)
	if local != nil {
		local.locked(func() { stamp = local.stamp })
	}
	for i, r := range responses {
		switch {
		case r.Error == errOutbid.Error():
			return wire.Errorf(wire.ServerUnavailable, "%s", errOutbid)
		case request.CleanStart:
		case r.err != nil && stamp == 0 && c.interests.holds(r.peer, key) && !r.peer.lost():
			return wire.Errorf(wire.ServerUnavailable, "the node %s holds this session and is out of reach for the moment; try again", r.peer.name)
		case r.Offer != nil && (r.Offer.Stamp > stamp || latest == nil && local == nil):
			latest, stamp = &responses[i], r.Offer.Stamp
		}
	}
	if latest == nil {
		return nil
	}
	if err := c.fetch(cl, latest.peer, latest.Offer); err != nil {
		c.Log.Warn("cannot move a session here", "client", cl.id, "node", latest.peer.name, "error", err)
		return wire.Errorf(wire.ServerUnavailable, "the session could not be moved here from the node %s; try again", latest.peer.name)
	}
	return nil
}

// offerSession answers a claim.
func (c *cluster) offerSession(key sessionKey, stamp uint64) (*sessionOffer, error) {
	c.claims.mu.Lock()
	own := c.claims.byKey[key]
	c.claims.mu.Unlock()
	if own != nil && own.stamp > stamp {
		return nil, errOutbid
	} else if own != nil {
		<-own.done
	}
	s, err := c.vacate(key, stamp)
	if s == nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ended || s.superseded {
		return nil, nil
	}
	offer := &sessionOffer{Stamp: s.stamp}
	for _, sub := range s.subs {
		offer.Subscriptions = append(offer.Subscriptions, sub.record())
	}
	return offer, nil
}

// vacate ends the connection of the session under key, unless it is newer than stamp.
func (c *cluster) vacate(key sessionKey, stamp uint64) (s *session, err error) {
	if s = c.registry.find(key); s == nil {
		return nil, nil
	}
	var holder *client
	s.locked(func() {
		if holder = s.client; s.stamp > stamp {
			err = errOutbid
		}
	})
	if err != nil {
		return nil, err
	}
	if holder != nil {
		holder.conn.Finish(errTakenOver)
		<-holder.done
	}
	return s, nil
}

// supersede ends the session under key, unless it is newer than stamp. It does not wait.
func (c *cluster) supersede(key sessionKey, stamp uint64) {
	s := c.registry.find(key)
	if s == nil {
		return
	}
	c.reviewAfter(s, func() {
		if s.stamp > stamp {
			return
		}
		if s.superseded = true; s.client != nil {
			s.client.conn.Stop(errTakenOver)
		}
		if s.handedOver {
			s.will = nil // the session lives on, so its will is called off
		}
	})
}
