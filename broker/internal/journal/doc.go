// Package journal is a key-value file whose writes are grouped: many callers share one fsync.
//
// The file is a bbolt database with one bucket for each table. Two things happen to a value on its way there:
//
//   - With a key, it is encrypted; see cipher.go.
//   - If it is large, it gets a bucket of its own under its key; see values.go.
package journal
