package server

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/pprof"
)

// ballast makes the collector wait for this much garbage at least. Without it a
// small heap is marked many times a second under load. It is never touched, so it takes no memory itself.
var ballast []byte

func allocateBallast() {
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" && ballast == nil {
		ballast = make([]byte, 48<<20)
	}
}

func (s *Server) startCPUProfile() error {
	if s.options.CPUProfile == "" {
		return nil
	}
	file, err := os.Create(s.options.CPUProfile)
	if err != nil {
		return fmt.Errorf("--cpu-profile: %w", err)
	}
	if err := pprof.StartCPUProfile(file); err != nil {
		return errors.Join(fmt.Errorf("--cpu-profile: %w", err), file.Close())
	}
	s.closers = append(s.closers, func(context.Context) error {
		pprof.StopCPUProfile()
		return file.Close()
	})
	return nil
}
