// Package journal is a key-value file whose writes are grouped: many callers share one fsync.
package journal
