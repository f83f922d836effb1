package cluster

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/backlog"
	"github.com/telos-mqtt/telos/broker/internal/codec"
	"github.com/telos-mqtt/telos/broker/internal/engine"
	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/mesh"
	"github.com/telos-mqtt/telos/policies"
)

// callTimeout bounds the wait for a node that is present and does not answer.
const callTimeout = 10 * time.Second

// call is what one node asks of another. Its JSON form crosses NATS and may wait on disk.
type call struct {
	ID     uint64 `json:"id,omitempty"` // 0 if no response is wanted
	Method string `json:"method"`

	Revision uint64            `json:"revision,omitempty"` // of the directory
	Session  engine.SessionKey `json:"session,omitzero"`
	Stamp    uint64            `json:"stamp,omitempty"`
	Filter   policies.Filter   `json:"filter,omitempty"`
	Notice   []byte            `json:"notice,omitempty"`
	Group    string            `json:"group,omitempty"`
	// Backlog is the part of a session's backlog that is wanted. In methodHandOver it only says that the caller will
	// fetch the backlog, which the first release does not.
	Backlog *backlog.Span `json:"backlog,omitempty"`
}

// These methods get a response.
const (
	methodPing            = "ping"
	methodTakeOver        = "claim"
	methodHandOver        = "hand_over"
	methodHandOverBacklog = "hand_over_backlog"
	methodTakers          = "takers"
	methodClients         = "clients"
	methodUnreserved      = "unreserved"
	methodErase           = "erase"
)

// These methods get no response, and are carried out before anything that is behind them on the link.
const (
	methodEraseLate = "erase_late"
	methodSupersede = "supersede"
	methodNotify    = "notify"
)

// response answers a call. Its JSON form crosses NATS.
type response struct {
	ID    uint64 `json:"id"`
	Error string `json:"error,omitempty"`

	Offer      *engine.SessionOffer    `json:"offer,omitempty"`
	Contents   *engine.SessionContents `json:"contents,omitempty"`
	Clients    []describedClient       `json:"clients,omitempty"`
	Unreserved []policies.Sighting     `json:"sightings,omitempty"`
	Erased     policies.Erased         `json:"erased,omitzero"`
	Purposes   []policies.Purpose      `json:"purposes,omitempty"`
	// Scrubbed says that what was erased cannot be read from the disk. Releases that do not overwrite never set it.
	Scrubbed bool `json:"scrubbed,omitempty"`
}

// pendingCalls are this node's calls that await a response.
type pendingCalls struct {
	mu   sync.Mutex // guards byID
	byID map[uint64]chan response
}

// add returns a new call id, and the channel on which its response will come.
func (c *pendingCalls) add() (id uint64, responded chan response) {
	id, responded = rand.Uint64()|1, make(chan response, 1)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.byID[id] = responded
	return id, responded
}

// remove returns the call's channel, or nil if the call is no longer pending.
func (c *pendingCalls) remove(id uint64) chan response {
	c.mu.Lock()
	defer c.mu.Unlock()
	responded := c.byID[id]
	delete(c.byID, id)
	return responded
}

var errNoAnswer = errors.New("the node does not answer")

func encodeItem(kind byte, value any) []byte { return append([]byte{kind}, codec.MustJSON(value)...) }

// tell sends a call that gets no response. If the node is down, the call reaches it when it is back.
func (p *peer) tell(c call, stored bool) journal.Ticket {
	return p.push(item{data: encodeItem(itemCall, c), stored: stored, ignoreLimit: stored})
}

// ask sends a call, and waits for the response as long as the node is present.
func (p *peer) ask(c call) (response, error) {
	if !p.is(mesh.Present) {
		return response{}, errNoAnswer
	}
	id, responded := p.node.calls.add()
	defer p.node.calls.remove(id)
	c.ID = id
	p.push(item{data: encodeItem(itemCall, c), ignoreLimit: true})
	ctx, cancel := context.WithTimeout(p.running, callTimeout)
	defer cancel()
	select {
	case r := <-responded:
		if r.Error != "" {
			return r, errors.New(r.Error)
		}
		return r, nil
	case <-p.departure():
	case <-ctx.Done():
	}
	return response{}, errNoAnswer
}

// peerResponse is one node's response, or why there is none.
type peerResponse struct {
	response
	peer *peer
	err  error
}

func (n *Node) askAll(c call) []peerResponse {
	peers := n.allPeers()
	responses := make([]peerResponse, len(peers))
	var asking sync.WaitGroup
	for i, p := range peers {
		asking.Go(func() {
			r, err := p.ask(c)
			responses[i] = peerResponse{r, p, err}
		})
	}
	asking.Wait()
	return responses
}

// barrier waits until two things are true of every node that answers. It routes by this node's present interests, and
// all that it had routed before has arrived here. It fails if a node that has clients neither answers nor is lost.
func (n *Node) barrier() error {
	const patience = 2 * time.Second
	if !n.mesh.Connected() {
		return errors.New("NATS is unreachable")
	}
	ctx, cancel := context.WithTimeout(n.engine.Context(), patience)
	defer cancel()
	revision, err := n.directory.Flush(ctx) // even if this fails, it is worth emptying the links
	for _, r := range n.askAll(call{Method: methodPing, Revision: revision}) {
		record := r.peer.record.Load()
		if r.err != nil && !r.peer.lost() && (record == nil || !record.Passive) {
			err = fmt.Errorf("%s: %w", r.peer.name, r.err)
		}
	}
	return err
}

func (n *Node) takeResponse(data []byte) error {
	var r response
	err := json.Unmarshal(data, &r)
	if err != nil {
		return err
	}
	responded := n.calls.remove(r.ID)
	if responded != nil {
		responded <- r
	}
	return nil
}

// takeCall carries out a call or begins to, and reports whether a repeat of it would do harm.
func (n *Node) takeCall(from string, data []byte) (mustNotRepeat bool, err error) {
	var c call
	err = json.Unmarshal(data, &c)
	if err != nil {
		return false, err
	}
	switch c.Method {
	case methodEraseLate:
		_, _ = n.engine.DeleteMessages(c.Filter) // the store tries a failed write again by itself
		n.store.Scrub()
		return true, nil
	case methodSupersede:
		n.engine.Supersede(c.Session, c.Stamp)
	case methodNotify:
		n.engine.NotifyErasure(c.Session.Principal, c.Session.Client, c.Notice)
	default:
		// A call from before this node had joined is old, and nobody waits for it any more, unless it is a ping.
		if n.joined.Load() || c.Method == methodPing {
			go n.carryOutAndRespond(from, c)
		} else {
			n.respond(from, response{ID: c.ID, Error: "the node is starting"})
		}
	}
	return false, nil
}

func (n *Node) carryOutAndRespond(from string, c call) {
	r := response{ID: c.ID}
	var err error
	switch c.Method {
	case methodPing:
		ctx, cancel := context.WithTimeout(n.engine.Context(), callTimeout)
		defer cancel()
		err = n.directory.Await(ctx, c.Revision)
		n.interests.awaitRouting()
	case methodTakeOver:
		r.Offer, err = n.offerSession(c.Session, c.Stamp)
	case methodHandOver:
		r.Contents, err = n.handOver(c)
	case methodHandOverBacklog:
		r.Contents, err = n.engine.HandOverBacklog(c.Session, c.Stamp, *cmp.Or(c.Backlog, &backlog.Span{}))
	case methodTakers:
		r.Purposes = n.engine.TakerPurposes(gate.SubscriptionKey{Group: c.Group, Filter: c.Filter})
	case methodClients:
		for _, client := range n.clientsHere(c.Session.Client) {
			r.Clients = append(r.Clients, describedClient{client, client.Identity})
		}
	case methodUnreserved:
		r.Unreserved = n.engine.Unreserved()
	case methodErase:
		r.Erased, r.Scrubbed, err = n.eraseForOther(c.Filter)
	default:
		err = errors.New("this node's release does not know the call " + c.Method)
	}
	if err != nil {
		r.Error = err.Error()
	}
	n.respond(from, r)
}

func (n *Node) respond(to string, r response) {
	p := n.knownPeer(to)
	if p != nil {
		p.push(item{data: encodeItem(itemResponse, r), ignoreLimit: true})
	}
}
