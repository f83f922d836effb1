// Package cluster joins an engine.Engine to those of other nodes.
//
// A Node is the engine's engine.Cluster. It tells the other nodes, through a directory, which filters and sessions it
// has, and sends them the messages that they want. Everything that one node has for another, messages and calls alike,
// goes down one ordered link. An answer to a call therefore proves that all that was sent before it has arrived.
//
// A message that comes from another node keeps the restrictions that it was published under, and leaves through this
// node's gate like any other.
package cluster
