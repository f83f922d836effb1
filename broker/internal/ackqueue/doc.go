// Package ackqueue keeps a client's acknowledgements in order while some of them wait for the disk.
//
// An acknowledgement that promises that something is stored must not go out before the fsync, and neither may those
// behind it. The client's next packets are read meanwhile, so that many messages share one fsync.
//
// A Queue can hold nothing but acknowledgements, which is why the gate lets its bytes out without a decision.
package ackqueue
