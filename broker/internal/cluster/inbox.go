package cluster

import (
	"errors"
	"sync/atomic"

	"github.com/telos-mqtt/telos/broker/internal/codec"
	"github.com/telos-mqtt/telos/broker/internal/engine"
	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/mesh"
	"github.com/telos-mqtt/telos/broker/internal/message"
)

// inbox is the receiving end of all links. Except for ticket, it belongs to the one goroutine that calls Receive.
type inbox struct {
	lastReceived map[string]uint64 // by the sender's store id: the last seq taken
	consents     message.ConsentCache
	route        engine.Route
	due          engine.Wakeups
	ticket       atomic.Uint64 // all that was received is safe from a crash once this is durable
}

// Receive takes a batch from another node.
func (n *Node) Receive(batch []byte) error {
	const mostConsents = 4096
	d := codec.Decoder{Data: batch}
	from, storeID := string(d.Text()), string(d.Text())
	n.clock.observe(d.Number())
	if len(n.inbox.consents) > mostConsents {
		clear(n.inbox.consents)
	}
	for d.Err == nil && len(d.Data) > 0 {
		var (
			seq        uint64
			nonMessage []byte
		)
		// The messages reach the disk in one transaction with the seq by which their repeats are recognised.
		n.store.Together(func() { seq, nonMessage = n.takeMessages(&d, storeID) })
		n.inbox.due.Flush()
		if nonMessage == nil {
			continue
		}
		var mustNotRepeat bool
		if nonMessage[0] == itemResponse {
			d.Err = n.takeResponse(nonMessage[1:])
		} else {
			mustNotRepeat, d.Err = n.takeCall(from, nonMessage[1:])
		}
		if d.Err == nil {
			n.setLastReceived(storeID, seq, mustNotRepeat)
		}
	}
	if d.Err != nil {
		return errors.Join(mesh.ErrUnreadable, d.Err)
	}
	return nil
}

// Sync waits until all that has been received is on disk.
func (n *Node) Sync() error { return n.store.Wait(journal.Ticket(n.inbox.ticket.Load())) }

// setLastReceived notes how far a link has been read. It writes that to disk only if a repeat after a restart would do
// harm, which it does not if the items have left nothing on disk themselves.
func (n *Node) setLastReceived(storeID string, seq uint64, mustNotRepeat bool) {
	n.inbox.lastReceived[storeID] = seq
	if mustNotRepeat {
		n.inbox.ticket.Store(uint64(n.store.PutLastReceived(storeID, seq)))
	}
}

// takeMessages routes the items of a batch up to the first call or response, which it returns.
func (n *Node) takeMessages(d *codec.Decoder, storeID string) (seq uint64, nonMessage []byte) {
	last, stored := n.inbox.lastReceived[storeID], false
	defer func() { n.setLastReceived(storeID, last, stored) }()
	v := n.engine.Gate.View()
	for len(d.Data) > 0 {
		seq, data := d.Number(), d.Text()
		switch {
		case d.Err != nil || len(data) == 0:
			d.Err = codec.ErrDamaged
			return 0, nil
		case seq <= last:
			continue
		case data[0] == itemCall || data[0] == itemResponse:
			return seq, data
		}
		var ticket journal.Ticket
		ticket, d.Err = n.takeMessage(data[0], &codec.Decoder{Data: data[1:]}, v)
		if d.Err != nil {
			break
		}
		last, stored = seq, stored || ticket != 0
	}
	return 0, nil
}

func (n *Node) takeMessage(kind byte, in *codec.Decoder, v gate.View) (journal.Ticket, error) {
	var search memberSearch
	switch kind {
	case itemMessage, itemRetained:
	case itemShared:
		search = decodeMemberSearch(in)
	default:
		return 0, codec.ErrDamaged
	}
	m := message.Decode(in, n.inbox.consents)
	if in.Err != nil {
		return 0, in.Err
	}
	n.engine.Stats.FromNodes.Add(1)
	d := engine.Dispatch{View: v, Message: m, Due: &n.inbox.due}
	n.interests.routing.RLock()
	defer n.interests.routing.RUnlock()
	if kind == itemShared {
		n.findMember(&d, search, true)
		return d.Ticket, nil
	}
	_ = n.engine.RetainAndResolve(&d, &n.inbox.route, false) // it refuses nothing without mustKeep
	if kind == itemMessage {
		d.OfferToUnshared(&n.inbox.route)
	}
	return d.Ticket, nil
}
