// Package message is a published message, sealed together with the restrictions that it was published under.
//
// A message begins as a Draft, which cannot be routed. Sealing the draft gives a Message, whose topic, payload and
// restrictions no other package can change. All outboxes share that one Message. Its encoding is the same on disk and
// between nodes, and includes the restrictions.
package message
