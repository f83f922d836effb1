// Package buffers lends memory for the bytes of a read or a write, so that a connection holds none in between.
package buffers
