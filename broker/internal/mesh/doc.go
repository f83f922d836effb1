// Package mesh joins nodes through NATS: an ordered inbox for each in JetStream, and a directory that all of them
// watch.
package mesh
