//go:build !linux

package poller

import "errors"

type kernelQueue struct{}

func newKernelQueue() (*kernelQueue, error) { return nil, nil }

func (*kernelQueue) add(int32) error       { return errors.ErrUnsupported }
func (*kernelQueue) remove(int32)          {}
func (*kernelQueue) wait() ([]event, bool) { return nil, false }
func (*kernelQueue) close()                {}
