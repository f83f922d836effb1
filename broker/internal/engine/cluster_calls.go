package engine

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/mesh"
	"github.com/telos-mqtt/telos/policies"
)

// callTimeout bounds the wait for a node that is there and does not answer.
const callTimeout = 10 * time.Second

// call is what one node asks of another. Its JSON form crosses NATS and may wait on disk.
type call struct {
	ID     uint64 `json:"id,omitempty"` // 0 if no answer is wanted
	Method string `json:"method"`

	Revision uint64          `json:"revision,omitempty"` // of the directory
	Session  sessionKey      `json:"session,omitzero"`
	Stamp    uint64          `json:"stamp,omitempty"`
	Filter   policies.Filter `json:"filter,omitempty"`
	Notice   []byte          `json:"notice,omitempty"`
}

// The methods. The last three want no answer, and are carried out before anything behind them on the link.
const (
	methodPing       = "ping"
	methodClaim      = "claim"
	methodHandOver   = "hand_over"
	methodClients    = "clients"
	methodUnreserved = "unreserved"
	methodErase      = "erase"
	methodEraseLate  = "erase_late"
	methodSupersede  = "supersede"
	methodNotify     = "notify"
)

type answer struct {
	ID    uint64 `json:"id"`
	Error string `json:"error,omitempty"`

	Offer     *sessionOffer       `json:"offer,omitempty"`
	Contents  *sessionContents    `json:"contents,omitempty"`
	Clients   []describedClient   `json:"clients,omitempty"`
	Sightings []policies.Sighting `json:"sightings,omitempty"`
	Erased    policies.Erased     `json:"erased,omitzero"`
	// Scrubbed says that what was erased cannot be read from the disk. A release that does not overwrite never says so.
	Scrubbed bool `json:"scrubbed,omitempty"`
}

// calls are those that await an answer.
type calls struct {
	mu      sync.Mutex // guards waiting
	waiting map[uint64]chan answer
}

var errNoAnswer = errors.New("the node does not answer")

// tell sends a call that wants no answer. It reaches a node that is down once that is back.
func (p *peer) tell(c call, stored bool) journal.Ticket {
	return p.push(item{data: append([]byte{itemCall}, mustJSON(c)...), stored: stored, forced: stored})
}

// ask waits for the answer while the node is present.
func (p *peer) ask(question call) (answer, error) {
	if !p.is(mesh.Present) {
		return answer{}, errNoAnswer
	}
	calls, answered := &p.cluster.calls, make(chan answer, 1)
	question.ID = rand.Uint64() | 1
	calls.mu.Lock()
	if calls.waiting == nil {
		calls.waiting = map[uint64]chan answer{}
	}
	calls.waiting[question.ID] = answered
	calls.mu.Unlock()
	defer func() {
		calls.mu.Lock()
		defer calls.mu.Unlock()
		delete(calls.waiting, question.ID)
	}()
	p.push(item{data: append([]byte{itemCall}, mustJSON(question)...), forced: true})
	ctx, cancel := context.WithTimeout(p.running, callTimeout)
	defer cancel()
	select {
	case a := <-answered:
		if a.Error != "" {
			return a, errors.New(a.Error)
		}
		return a, nil
	case <-p.departure():
	case <-ctx.Done():
	}
	return answer{}, errNoAnswer
}

// response is one node's answer, or why there is none.
type response struct {
	answer
	peer *peer
	err  error
}

func (c *cluster) askAll(question call) []response {
	peers := c.allPeers()
	responses := make([]response, len(peers))
	var asking sync.WaitGroup
	for i, p := range peers {
		asking.Go(func() {
			responses[i].peer = p
			responses[i].answer, responses[i].err = p.ask(question)
		})
	}
	asking.Wait()
	return responses
}

// barrier returns once every node that answers routes by this one's interests
// as they are now, and all that it routed before has been taken here. It fails
// if that cannot be said of a node that has clients and is not lost.
func (c *cluster) barrier() error {
	const patience = 2 * time.Second
	if !c.mesh.Connected() {
		return errors.New("NATS is unreachable")
	}
	ctx, cancel := context.WithTimeout(c.running, patience)
	defer cancel()
	revision, err := c.directory.Flush(ctx) // if it is late, the links can still be flushed
	for _, r := range c.askAll(call{Method: methodPing, Revision: revision}) {
		if record := r.peer.record.Load(); r.err != nil && !r.peer.lost() && (record == nil || !record.Passive) {
			err = fmt.Errorf("%s: %w", r.peer.name, r.err)
		}
	}
	return err
}

// hear takes a call or an answer, and reports whether a repeat of it would do harm.
func (c *cluster) hear(from string, word []byte) (lasting bool, err error) {
	if word[0] == itemAnswer {
		var a answer
		if err := json.Unmarshal(word[1:], &a); err != nil {
			return false, err
		}
		c.calls.mu.Lock()
		defer c.calls.mu.Unlock()
		if answered := c.calls.waiting[a.ID]; answered != nil {
			delete(c.calls.waiting, a.ID)
			answered <- a
		}
		return false, nil
	}
	var question call
	if err := json.Unmarshal(word[1:], &question); err != nil {
		return false, err
	}
	switch question.Method {
	case methodEraseLate:
		_, _ = c.eraseHere(question.Filter) // a failed write is tried again
		c.store.Scrub()
		return true, nil
	case methodSupersede:
		c.supersede(question.Session, question.Stamp)
	case methodNotify:
		c.notifyHere(question.Session.Principal, question.Session.Client, question.Notice)
	default:
		// Nobody waits any longer for what was asked before this node had joined, but for a ping.
		if c.joined.Load() || question.Method == methodPing {
			go c.respond(from, question)
		} else {
			c.reply(from, answer{ID: question.ID, Error: "the node is starting"})
		}
	}
	return false, nil
}

func (c *cluster) respond(from string, question call) {
	a := answer{ID: question.ID}
	var err error
	switch question.Method {
	case methodPing:
		ctx, cancel := context.WithTimeout(c.running, callTimeout)
		defer cancel()
		err = c.directory.Await(ctx, question.Revision)
		c.interests.routing.pass()
	case methodClaim:
		a.Offer, err = c.offerSession(question.Session, question.Stamp)
	case methodHandOver:
		a.Contents, err = c.handOver(question.Session, question.Stamp)
	case methodClients:
		a.Clients = c.describeHere(question.Session.Client)
	case methodUnreserved:
		a.Sightings = c.unreservedHere()
	case methodErase:
		a.Erased, a.Scrubbed, err = c.eraseForOther(question.Filter)
	default:
		err = errors.New("this node's release does not know the call " + question.Method)
	}
	if err != nil {
		a.Error = err.Error()
	}
	c.reply(from, a)
}

func (c *cluster) reply(to string, a answer) {
	c.peersMu.Lock()
	p := c.peers[to]
	c.peersMu.Unlock()
	if p != nil {
		p.push(item{data: append([]byte{itemAnswer}, mustJSON(a)...), forced: true})
	}
}

// describedClient carries the identity, which policies.Client leaves out of its JSON.
type describedClient struct {
	policies.Client
	Identity policies.Identity `json:"identity"`
}

// describeHere describes this node's sessions under a client id, or all of them for "".
func (c *cluster) describeHere(id string) (described []describedClient) {
	for _, client := range c.describe(c.registry.matching(id)) {
		described = append(described, describedClient{client, client.Identity})
	}
	return described
}

func (c *cluster) clientsElsewhere(id string) (clients []policies.Client) {
	for _, r := range c.askAll(call{Method: methodClients, Session: sessionKey{Client: id}}) {
		for _, described := range r.Clients {
			described.Client.Identity = described.Identity
			clients = append(clients, described.Client)
		}
	}
	return clients
}

// eraseForOther returns once the node that asks can find this one's deliveries in the decision log.
func (c *cluster) eraseForOther(filter policies.Filter) (erased policies.Erased, scrubbed bool, err error) {
	_ = c.barrier() // a node that is away erases its own links when it is back
	erased, err = c.eraseHere(filter)
	awaitScrub := c.startScrub()
	if err == nil && c.FlushDecisions != nil {
		ctx, cancel := context.WithTimeout(c.running, callTimeout/2)
		defer cancel()
		err = c.FlushDecisions(ctx)
	}
	return erased, err == nil && awaitScrub(), err
}

// eraseElsewhere adds what the other nodes erase. One that does not answer
// finds the order in its inbox, ahead of any client.
func (c *cluster) eraseElsewhere(filter policies.Filter, erased *policies.Erased) error {
	var ticket journal.Ticket
	for _, r := range c.askAll(call{Method: methodErase, Filter: filter}) {
		erased.Queued, erased.Wills = erased.Queued+r.Erased.Queued, erased.Wills+r.Erased.Wills
		erased.Retained = max(erased.Retained, r.Erased.Retained) // each node has a copy
		erased.Overwriting = erased.Overwriting || r.err == nil && !r.Scrubbed
		if r.err != nil {
			erased.Unreached = append(erased.Unreached, r.peer.name)
			ticket = max(ticket, r.peer.tell(call{Method: methodEraseLate, Filter: filter}, true))
		}
	}
	if c.store.Wait(ticket) != nil {
		return policies.Refuse(policies.Unavailable, "the order to other nodes is not safe, because %s; erase again once it can", errCannotStore.Reason)
	}
	return nil
}
