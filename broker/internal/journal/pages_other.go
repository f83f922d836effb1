//go:build !linux

package journal

import bolt "go.etcd.io/bbolt"

// addressSpace is left to bbolt, since on Windows the file would be as large as its map.
const addressSpace = 0

func readAhead([]byte) {}

func unmapPages(*bolt.Tx) {}
