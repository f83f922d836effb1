package cluster

import (
	"cmp"
	"context"

	"github.com/telos-mqtt/telos/broker/internal/engine"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/mesh"
	"github.com/telos-mqtt/telos/broker/internal/sessionstore"
	"github.com/telos-mqtt/telos/broker/internal/stats"
	"github.com/telos-mqtt/telos/policies"
)

// Erase is engine.Engine.Erase for the whole cluster. The result names the nodes that could not be reached. Each of
// them erases when it is back, before it lets a client in.
func (n *Node) Erase(filter policies.Filter) (policies.Erased, error) {
	erased, awaitScrub, err := n.eraseHere(filter)
	err = cmp.Or(err, n.eraseElsewhere(filter, &erased))
	if err == nil {
		erased.Overwriting = !awaitScrub() || erased.Overwriting
	}
	return erased, err
}

// eraseHere first waits for the messages that are on their way to this node, so that it finds them too.
func (n *Node) eraseHere(filter policies.Filter) (erased policies.Erased, awaitScrub func() bool, err error) {
	_ = n.barrier() // a node that is away erases its own links when it is back
	erased, err = n.engine.DeleteMessages(filter)
	return erased, n.engine.StartScrub(), err
}

// eraseForOther returns once the node that asks can find this node's deliveries in the decision log.
func (n *Node) eraseForOther(filter policies.Filter) (erased policies.Erased, scrubbed bool, err error) {
	erased, awaitScrub, err := n.eraseHere(filter)
	if err == nil && n.config.FlushDecisions != nil {
		ctx, cancel := context.WithTimeout(n.engine.Context(), callTimeout/2)
		defer cancel()
		err = n.config.FlushDecisions(ctx)
	}
	return erased, err == nil && awaitScrub(), err
}

// eraseElsewhere adds to erased what the other nodes erase. For a node that does not answer, it stores the request.
func (n *Node) eraseElsewhere(filter policies.Filter, erased *policies.Erased) error {
	var ticket journal.Ticket
	for _, r := range n.askAll(call{Method: methodErase, Filter: filter}) {
		erased.Queued += r.Erased.Queued
		erased.Wills += r.Erased.Wills
		erased.Retained = max(erased.Retained, r.Erased.Retained) // each node has a copy of the same ones
		erased.Overwriting = erased.Overwriting || r.err == nil && !r.Scrubbed
		if r.err != nil {
			erased.Unreached = append(erased.Unreached, r.peer.name)
			ticket = max(ticket, r.peer.tell(call{Method: methodEraseLate, Filter: filter}, true))
		}
	}
	err := n.store.Wait(ticket)
	if err != nil {
		return policies.Refuse(policies.Unavailable,
			"the erasure could not be stored for the nodes that are away, because %s; erase again once it can",
			sessionstore.ErrCannotStore.Reason)
	}
	return nil
}

// EraseOutgoing drops the messages under filter that wait on links.
func (n *Node) EraseOutgoing(filter policies.Filter) (count int, ticket journal.Ticket) {
	matches := func(it *item) bool { return it.topic != "" && filter.Matches(it.topic) }
	for _, p := range n.allPeers() {
		dropped, last := p.discard(stats.Erased, matches)
		count += dropped
		ticket = max(ticket, last)
	}
	return count, ticket
}

// NotifyErasure is engine.Engine.NotifyErasure on every node that is present.
func (n *Node) NotifyErasure(principal, client string, notice []byte) {
	n.engine.NotifyErasure(principal, client, notice)
	session := engine.SessionKey{Client: client, Principal: principal}
	for _, p := range n.allPeers() {
		if p.is(mesh.Present) {
			p.tell(call{Method: methodNotify, Session: session, Notice: notice}, false)
		}
	}
}
