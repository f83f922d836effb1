package bench

import (
	"fmt"
	"io"
	"math"
	"sync"
	"time"

	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/load"
)

// figure is one figure of a result, with its name in JSON and in the table.
type figure struct {
	key, label string
	value      any
}

func figuresOf(r load.Result) []figure {
	millis := func(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }
	return []figure{
		{"deliveries_per_second", "Deliveries a second", uint64(math.Round(r.Rate()))},
		{"p50_ms", "Latency p50, ms", millis(r.Latency.Quantile(0.5))},
		{"p99_ms", "Latency p99, ms", millis(r.Latency.Quantile(0.99))},
		{"published", "Published", r.Published},
		{"lost", "Lost", r.Lost},
		{"duplicated", "Duplicated", r.Duplicated},
		{"out_of_order", "Out of order", r.OutOfOrder},
		{"wrongly_delivered", "Wrongly delivered", r.Wrong},
		{"unacknowledged", "Unacknowledged", r.Unacknowledged},
	}
}

// report prints the figures as a table, or as JSON together with the settings of the load.
func (o *options) report(w io.Writer, r load.Result, figures []figure, settings map[string]any) error {
	if !o.json {
		for _, f := range figures {
			if _, err := fmt.Fprintf(w, "%-20s %12v\n", f.label, f.value); err != nil {
				return err
			}
		}
		return nil
	}
	document := map[string]any{"seconds": r.Elapsed.Seconds(), "deliveries": r.Deliveries, "load": settings}
	for _, f := range figures {
		document[f.key] = f.value
	}
	return output.JSON(w, document)
}

// statusLine shows progress: on a terminal in one line that is rewritten,
// elsewhere in a line every few seconds.
type statusLine struct {
	w        io.Writer
	terminal bool

	mu    sync.Mutex // guards shown and w
	shown time.Time
}

func newStatusLine(w io.Writer) *statusLine {
	return &statusLine{w: w, terminal: output.IsTerminal(w), shown: time.Now()}
}

func (s *statusLine) show(format string, args ...any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	pause, end := 2*time.Second, "\n"
	if s.terminal {
		pause, end = 100*time.Millisecond, "\x1b[K\r"
	}
	if time.Since(s.shown) >= pause {
		s.shown = time.Now()
		fmt.Fprintf(s.w, format+end, args...)
	}
}

func (s *statusLine) clear() {
	if s.terminal {
		fmt.Fprint(s.w, "\x1b[K")
	}
}

func (s *statusLine) say(format string, args ...any) {
	s.clear()
	fmt.Fprintf(s.w, format+"\n", args...)
}
