package cluster

import (
	"github.com/telos-mqtt/telos/broker/internal/engine"
	"github.com/telos-mqtt/telos/broker/internal/unreserved"
	"github.com/telos-mqtt/telos/policies"
)

// describedClient carries the identity, which policies.Client leaves out of its JSON.
type describedClient struct {
	policies.Client
	Identity policies.Identity `json:"identity"`
}

// Clients is engine.Engine.Clients for every node that answers.
func (n *Node) Clients(id string) []policies.Client {
	clients := n.clientsHere(id)
	for _, r := range n.askAll(call{Method: methodClients, Session: engine.SessionKey{Client: id}}) {
		for _, described := range r.Clients {
			described.Client.Identity = described.Identity
			clients = append(clients, described.Client)
		}
	}
	engine.SortClients(clients)
	return clients
}

func (n *Node) clientsHere(id string) []policies.Client {
	clients := n.engine.Clients(id)
	for i := range clients {
		clients[i].Node = n.self.Name
	}
	return clients
}

// Unreserved is engine.Engine.Unreserved for every node that answers.
func (n *Node) Unreserved() []policies.Sighting {
	all := n.engine.Unreserved()
	for _, r := range n.askAll(call{Method: methodUnreserved}) {
		all = append(all, r.Unreserved...)
	}
	return unreserved.Merge(all)
}
