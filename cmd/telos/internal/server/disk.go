package server

import (
	"context"
	"fmt"

	"github.com/telos-mqtt/telos/internal/shipped/diskfull"
)

// startWithRoom gives the start the room that the last run kept for it, and then keeps what is left for the next.
func (s *Server) startWithRoom(ctx context.Context) error {
	dir := s.options.DataDir
	kept := diskfull.Release(dir)
	// This runs after the stores have closed, which gives some room back.
	s.closers = append(s.closers, func(context.Context) error {
		if kept {
			_ = diskfull.Reserve(dir) // less than the whole is of use too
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
