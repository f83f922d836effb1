package rest

import "github.com/telos-mqtt/telos/controlplane/internal/service"

func nodeRoutes(s *server) {
	x := s.Service
	read(s, route{"listNodes", get, "/v1/nodes", "List the nodes of the cluster", auditors},
		func(c call, p service.Paging) (service.Page[service.NodeView], error) { return x.Nodes(c.Context(), p) })
	read(s, route{
		"removeNode", remove, "/v1/nodes/{name}",
		"Remove a node that is gone for good, with the messages that wait for it", onlyAdmins,
	},
		func(c call, in service.Named) (service.NodeView, error) {
			return x.RemoveNode(c.Context(), c.caller.Name, in, s.Audit.Retire)
		})
}
