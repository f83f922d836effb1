package engine

import (
	"github.com/telos-mqtt/telos/broker/internal/gate"
	"github.com/telos-mqtt/telos/broker/internal/journal"
	"github.com/telos-mqtt/telos/broker/internal/message"
	"github.com/telos-mqtt/telos/broker/internal/retained"
	"github.com/telos-mqtt/telos/broker/internal/wire"
	"github.com/telos-mqtt/telos/policies"
)

// Cluster is all that an Engine needs from the other nodes of a cluster.
type Cluster interface {
	// Attach gives c its session, and first takes the session from any node that has it.
	Attach(c *Connection, request *wire.Connect) (resumed bool, refused *wire.Error)
	// Publish retains and routes a message that was published on this node, here and to other nodes. r is scratch
	// space that may hold the route already. For mustKeep see retained.Store.Retain.
	Publish(d Dispatch, r *Route, mustKeep bool) (journal.Ticket, *wire.Error)
	// Reassign offers a message to the other members of a shared group, when the one that had it will not deliver it.
	Reassign(d Dispatch, group gate.SubscriptionKey)
	// WantedElsewhere reports whether a message on topic could go to another node.
	WantedElsewhere(topic string) bool
	// CountInterest changes how many reasons this node has for an interest. It must not block.
	CountInterest(i Interest, change int)
	// Expect returns once the other nodes send what the subscriptions that are about to be made will want. The caller
	// calls done when they are made.
	Expect(wanted []Interest) (done func())
	// EraseOutgoing drops the messages under filter that wait to be sent to other nodes.
	EraseOutgoing(filter policies.Filter) (count int, ticket journal.Ticket)
	// TakersElsewhere asks the other nodes which of a group's members are connected there.
	TakersElsewhere(group gate.SubscriptionKey) []Takers
	// SendToGroup sends a message to a group's members on one node, and reports whether that node is known.
	SendToGroup(d Dispatch, group gate.SubscriptionKey, node string) bool
	// LinksBusy reports whether messages that can wait here should wait, rather than go on a link.
	LinksBusy() bool
	// LinkFull reports whether a message on topic could go on a link that has no room.
	LinkFull(topic string) bool
}

// singleServer is the Cluster that has no other nodes.
type singleServer struct{ engine *Engine }

func (s singleServer) Attach(c *Connection, request *wire.Connect) (bool, *wire.Error) {
	return c.AttachHere(request, 0)
}

func (s singleServer) Publish(d Dispatch, r *Route, mustKeep bool) (journal.Ticket, *wire.Error) {
	refused := s.engine.publishHere(&d, r, mustKeep)
	return d.Ticket, refused
}

func (s singleServer) Reassign(d Dispatch, group gate.SubscriptionKey) {
	s.engine.reassignHere(&d, group)
}

func (singleServer) WantedElsewhere(string) bool                             { return false }
func (singleServer) CountInterest(Interest, int)                             {}
func (singleServer) Expect([]Interest) func()                                { return func() {} }
func (singleServer) EraseOutgoing(policies.Filter) (int, journal.Ticket)     { return 0, 0 }
func (singleServer) TakersElsewhere(gate.SubscriptionKey) []Takers           { return nil }
func (singleServer) SendToGroup(Dispatch, gate.SubscriptionKey, string) bool { return false }
func (singleServer) LinksBusy() bool                                         { return false }
func (singleServer) LinkFull(string) bool                                    { return false }

// Interest is something that other nodes must know of this one. It is a filter that has subscribers here, or one
// member of a shared group, or, without a filter, a persistent session that is held here or a queue that is full.
// Its JSON form crosses NATS.
type Interest struct {
	Filter  policies.Filter  `json:"filter,omitempty"`
	Group   string           `json:"group,omitempty"`
	Purpose policies.Purpose `json:"purpose,omitempty"`
	Session SessionKey       `json:"session,omitzero"`
	// Full is the filter of a subscription for Purpose that has no room.
	Full policies.Filter `json:"full,omitempty"`
}

func interestIn(key gate.SubscriptionKey, claimed policies.Purpose, session SessionKey) Interest {
	if key.Group == "" {
		return Interest{Filter: key.Filter}
	}
	return Interest{Filter: key.Filter, Group: key.Group, Purpose: claimed, Session: session}
}

// RestoreInCluster makes e a node of cluster, and loads the stored sessions and messages. It returns the highest stamp
// among the sessions and retained messages, which the node's clock must stay ahead of.
func (e *Engine) RestoreInCluster(cluster Cluster) (highestStamp uint64, err error) {
	e.cluster, e.clustered = cluster, true
	return e.restore()
}

// EachRetained visits all retained messages. None changes meanwhile.
func (e *Engine) EachRetained(visit func(*message.Message)) {
	e.retained.Read(func(r retained.Reader) { r.All(visit) })
}
