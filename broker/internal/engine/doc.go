// Package engine is the broker proper: sessions, the router, the outboxes and the gate that every PUBLISH leaves through.
//
// Locks are taken in this order, and none is held while waiting for a client,
// the disk or the control plane:
//
//	journal.Together → interests.routing or registry.mu → retainedStore.mu → session.mu → index.mu, store.mu, peer.mu
//	client.writeMu → session.mu → gate stripe → store.mu
package engine
