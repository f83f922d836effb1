package server

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/pprof"
)

func (s *Server) profile() error {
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
