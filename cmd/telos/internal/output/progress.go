package output

import (
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/term"
)

// Progress says that work goes on: after a moment and in place on a terminal,
// and elsewhere in a line every ten seconds. Quick work prints nothing.
type Progress struct {
	// Stop ends the report and clears its line. It may be called again.
	Stop func()

	bytes atomic.Int64
}

// StartProgress reports on w until Stop. total is the bytes expected, or 0 if that is unknown.
func StartProgress(w io.Writer, doing string, total int64) *Progress {
	if IsTerminal(w) {
		return startProgress(w, doing, total, 300*time.Millisecond, "\r%s\x1b[K", "\r\x1b[K")
	}
	return startProgress(w, doing, total, 10*time.Second, "%s\n", "")
}

func startProgress(w io.Writer, doing string, total int64, every time.Duration, line, end string) *Progress {
	stop, began := make(chan struct{}), time.Now()
	var running sync.WaitGroup
	p := &Progress{Stop: sync.OnceFunc(func() { close(stop); running.Wait() })}
	running.Go(func() {
		for shown := false; ; shown = true {
			select {
			case <-time.After(every):
				fmt.Fprintf(w, line, doing+": "+p.amount(total)+time.Since(began).Round(time.Second).String())
			case <-stop:
				if shown {
					fmt.Fprint(w, end)
				}
				return
			}
		}
	})
	return p
}

func (p *Progress) amount(total int64) string {
	switch done := p.bytes.Load(); {
	case done == 0:
		return ""
	case total > 0:
		return Bytes(done) + " of " + Bytes(total) + ", "
	default:
		return Bytes(done) + ", "
	}
}

// Write counts bytes as done, for use with io.TeeReader or io.MultiWriter.
func (p *Progress) Write(data []byte) (int, error) {
	p.bytes.Add(int64(len(data)))
	return len(data), nil
}

// IsTerminal reports whether a reader or writer is a terminal.
func IsTerminal(stream any) bool {
	file, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}
