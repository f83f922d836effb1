package broker

import (
	"cmp"
	"context"

	"github.com/telos-mqtt/telos/broker/internal/cluster"
	"github.com/telos-mqtt/telos/broker/internal/engine"
	"github.com/telos-mqtt/telos/broker/internal/mesh"
	"github.com/telos-mqtt/telos/policies"
)

// nodes are the operations that cover a whole cluster, or else the one server.
type nodes interface {
	Clients(id string) []policies.Client
	Unreserved() []policies.Sighting
	Erase(policies.Filter) (policies.Erased, error)
	NotifyErasure(principal, client string, notice []byte)
	RemoveNode(ctx context.Context, name string) error
	Close() error
}

type singleServer struct{ *engine.Engine }

func (singleServer) RemoveNode(context.Context, string) error {
	return policies.Refuse(policies.NotFound, "this broker is not part of a cluster")
}

// openEngine opens the engine on its own, or as a node of config.Cluster.
func (b *Broker) openEngine(ctx context.Context, config Config, core engine.Config, snapshot *policies.Snapshot) error {
	c := config.Cluster
	if c == nil {
		e, err := engine.Open(core, snapshot)
		b.engine, b.nodes = e, singleServer{e}
		return err
	}
	core.Lease = c.Lease
	node, err := cluster.Join(ctx, cluster.Config{
		Mesh: mesh.Config{
			URL: c.NATS, Credentials: c.Credentials, TLS: c.TLS, Cluster: cmp.Or(c.Name, "main"), Node: c.Node,
			Lineage: c.Lineage, Replicas: cmp.Or(c.Replicas, 1), Log: config.Logger,
		},
		Passive:        len(config.Listeners) == 0,
		FlushDecisions: c.FlushDecisions,
	}, core, snapshot)
	if err != nil {
		return err
	}
	b.engine, b.nodes = node.Engine(), node
	return nil
}
