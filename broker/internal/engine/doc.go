// Package engine is the core of the broker: sessions, the router, and the outboxes from which messages go to the gate.
//
// These parts are one package because they share locks. The packages above it use them only through methods that take
// the locks themselves: client turns a connection's packets into calls on a Connection, and cluster joins an Engine
// to others.
//
// Locks are taken in this order. None is held while waiting for a client, the disk or the control plane.
//
//	journal.Together → the cluster's routing lock or registry.mu → retained.Store → session.mu
//	session.mu → index.mu, sessionstore.Store, a backlog.Queue, or a link of the cluster
//	a step through a backlog → journal.Together
//	gate.Exit → session.mu → the inside of the gate → sessionstore.Store
package engine
