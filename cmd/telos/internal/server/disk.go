package server

import (
	"context"
	"fmt"

	"github.com/telos-mqtt/telos/internal/shipped/diskfull"
)

// startWithRoom lets the server start on a full disk. Each run sets some disk space aside in a file. This frees that
// space, starts the server, and sets space aside again for the next start.
func (s *Server) startWithRoom(ctx context.Context) error {
	dir := s.options.DataDir
	kept := diskfull.Release(dir)
	// This runs after the stores have closed, which gives some room back.
	s.closers = append(s.closers, func(context.Context) error {
		if kept {
			_ = diskfull.Reserve(dir) // even a part of the space helps
		}
		return nil
	})
	err := s.start(ctx)
	switch {
	case err != nil && diskfull.At(dir):
		return fmt.Errorf("the disk that holds %s is full; free a few megabytes and start again: %w", dir, err)
	case diskfull.Caused(err):
		return fmt.Errorf("a disk is full, or a limit on it is reached; make room and start again: %w", err)
	case err != nil:
		return err
	}
	kept = true
	if err := diskfull.Reserve(dir); diskfull.Caused(err) || diskfull.At(dir) {
		s.log.Error("the disk is full: what needs no disk is delivered, and the rest is refused until there is room",
			"folder", dir)
	}
	return nil
}
