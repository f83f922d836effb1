//go:build !linux

package wal

import (
	"os"

	"github.com/edsrzf/mmap-go"
)

// bootID is unknown here, so every crash is taken for a power cut and leaves a gap on record.
func bootID() (id [bootBytes]byte) { return id }

func reserve(file *os.File, size int64) error { return writeZeros(file, size) }

func flush(data mmap.MMap, _ int) error { return data.Flush() }
