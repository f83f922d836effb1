package service

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// Nodes lists the cluster's nodes by name. A server on its own has none.
func (s *Service) Nodes(ctx context.Context, p Paging) (Page[NodeView], error) {
	nodes, err := s.Ledger.Nodes(ctx)
	if err != nil {
		return Page[NodeView]{}, err
	}
	page, err := pageOf(p, slices.Values(nodes), func(n store.Node) string { return n.Name }, nil)
	return mapPage(page, s.nodeView), err
}

func (s *Service) nodeView(n store.Node) NodeView {
	return NodeView{
		Name: n.Name, Role: n.Role, State: string(n.Standing), Revision: n.Applied, Version: n.Version,
		LeaseSeconds: n.Lease.Seconds(), Started: n.Started.UTC(), Seen: n.Seen.UTC(), Self: n.Name == s.Ledger.Node(),
	}
}

// nodeRemover is a broker that is part of a cluster.
type nodeRemover interface {
	RemoveNode(ctx context.Context, name string) error
}

// RemoveNode drops a node that is gone for good, with the messages that wait for it.
// retire closes its part of the decision log.
func (s *Service) RemoveNode(
	ctx context.Context, author string, in Named, retire func(context.Context, string) error,
) (NodeView, error) {
	nodes, err := s.Ledger.Nodes(ctx)
	if err != nil {
		return NodeView{}, err
	}
	i := slices.IndexFunc(nodes, func(n store.Node) bool { return n.Name == in.Name })
	switch {
	case i < 0:
		return NodeView{}, policies.Refuse(policies.NotFound, "there is no node %.80q", in.Name).At("name")
	case nodes[i].Standing == store.Up:
		return NodeView{}, policies.Refuse(policies.Conflict,
			"the node %q holds a lease; stop it first, or wait until it has lapsed", in.Name).At("name")
	}
	if err := s.removeFromBrokers(ctx, in.Name); err != nil {
		return NodeView{}, err
	}
	if err := retire(ctx, in.Name); err != nil {
		return NodeView{}, err
	}
	if err := s.Ledger.Dismiss(ctx, in.Name); err != nil {
		return NodeView{}, err
	}
	s.Log.Warn("a node was removed, with the messages that waited for it", "node", in.Name, "author", author)
	return s.nodeView(nodes[i]), nil
}

func (s *Service) removeFromBrokers(ctx context.Context, name string) error {
	if !s.Attached() {
		return policies.Refuse(policies.Unavailable, "the broker is starting")
	}
	remover, ok := (*s.sessions.Load()).(nodeRemover)
	if !ok {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	err := remover.RemoveNode(ctx, name)
	switch refusal, refused := errors.AsType[*policies.Refusal](err); {
	case err == nil, refused && refusal.Kind == policies.NotFound: // it never got as far as NATS
		return nil
	case refused:
		return err
	}
	s.Log.Warn("cannot remove a node", "node", name, "error", err)
	return policies.Refuse(policies.Unavailable, "NATS did not confirm the removal; try again")
}
