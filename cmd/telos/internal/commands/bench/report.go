package bench

import (
	"encoding/json"
	"fmt"
	"io"
	"math"
	"os"
	"sync"
	"time"

	"golang.org/x/term"

	"github.com/telos-mqtt/telos/internal/shipped/load"
)

// benchFigure is one figure of a result, with its name in JSON and in the table.
type benchFigure struct {
	key, label string
	value      any
}

func benchFigures(r load.Result) []benchFigure {
	millis := func(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }
	return []benchFigure{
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
func (o *benchOptions) report(w io.Writer, r load.Result, figures []benchFigure, settings map[string]any) error {
	if !o.json {
		for _, figure := range figures {
			if _, err := fmt.Fprintf(w, "%-20s %12v\n", figure.label, figure.value); err != nil {
				return err
			}
		}
		return nil
	}
	document := map[string]any{"seconds": r.Elapsed.Seconds(), "deliveries": r.Deliveries, "load": settings}
	for _, figure := range figures {
		document[figure.key] = figure.value
	}
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(document)
}

// benchStatus shows progress: on a terminal in one line that is rewritten,
// elsewhere in a line every few seconds.
type benchStatus struct {
	w        io.Writer
	terminal bool

	mu    sync.Mutex // guards shown and w
	shown time.Time
}

func newBenchStatus(w io.Writer) *benchStatus {
	file, ok := w.(*os.File)
	return &benchStatus{w: w, terminal: ok && term.IsTerminal(int(file.Fd())), shown: time.Now()}
}

func (s *benchStatus) show(format string, args ...any) {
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

func (s *benchStatus) clear() {
	if s.terminal {
		fmt.Fprint(s.w, "\x1b[K")
	}
}

func (s *benchStatus) say(format string, args ...any) {
	s.clear()
	fmt.Fprintf(s.w, format+"\n", args...)
}
