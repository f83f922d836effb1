// Package gate is the only way from the broker to a subscriber. It decides on each message, records the decision, and
// then writes the message.
//
// It keeps this promise: once a policy change has been acknowledged, no write of a message that the change forbids
// will start. A writer is inside the gate from before it reads the policy snapshot until the kernel has its bytes. A
// change swaps the snapshot and then waits for all writers who are inside. That wait is short, as writes never block.
//
// Other packages have no way round it:
//
//   - A connection has one front.Output, and the connection's Exit has taken it.
//   - An Exit writes nothing but a Batch, and a Batch exists only inside Exit.Write.
//   - A Batch takes no bytes. It takes acknowledgements, the broker's own notices, and messages that it decides on
//     itself, under a snapshot that it has read itself.
//
// To check this, read exit.go, batch.go and decide.go in that order.
package gate
