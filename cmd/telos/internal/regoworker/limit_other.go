//go:build !linux

package regoworker

import "os"

const systemLimitsMemory = false

func executable() (string, error) { return os.Executable() }

func limitMemory() error { return nil }
