package run

import (
	"io"
	"os"
	"os/signal"
	"syscall"
)

// surviveBrokenPipes turns a write to a closed standard output or error into an error, where it would end the
// process. The signal itself must mean nothing to a server: every client that hangs up early raises it too.
func surviveBrokenPipes() { signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) }

// watchedWriter calls failed when a write fails.
type watchedWriter struct {
	io.Writer
	failed func()
}

func (w watchedWriter) Write(data []byte) (int, error) {
	n, err := w.Writer.Write(data)
	if err != nil {
		w.failed()
	}
	return n, err
}
