// Package poller runs the reading side of many sockets on a few goroutines, so that a silent socket needs none.
//
// A socket gets a turn when bytes have arrived. It never has two turns at once, and a turn ends with Await or Yield.
// One goroutine, the leader, asks the kernel which sockets are ready and runs their turns one after another. It starts
// helpers when many are ready.
//
// A turn that is about to wait, or to work for long, calls Detach, and another goroutine takes over the other sockets.
// If it does not, a timer notices within twice stallTime and does the same.
//
// Only Linux has a Poller. Elsewhere Add returns nil, and the caller keeps a goroutine for the socket.
package poller
