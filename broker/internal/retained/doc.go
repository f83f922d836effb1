// Package retained holds each topic's retained message, in memory and on disk, within a limit on their total size.
//
// It decides nothing about who may read one. A retained message goes through an outbox and the gate like any other.
package retained
