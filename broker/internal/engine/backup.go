package engine

import "io"

// CopyStore returns a consistent copy of the file of sessions and messages.
func (e *Engine) CopyStore() (io.ReadCloser, error) { return e.store.Copy() }
