package notary

import (
	"slices"
	"sync"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
)

// witness remembers how this node left the decision log since its last checkpoint. The end of the log is read from the
// database, so signing that alone would bless whatever was done to the last minute's rows.
type witness struct {
	mu sync.Mutex // guards ends
	// ends has the last row of each run of this node's batches. A row's hash covers all of the run before it.
	ends []logged.Link
}

func (w *witness) saw(before, end logged.Link) {
	const mostKept = 4096
	w.mu.Lock()
	defer w.mu.Unlock()
	if n := len(w.ends); n == mostKept || n > 0 && w.ends[n-1] == before {
		w.ends = w.ends[:n-1]
	}
	w.ends = append(w.ends, end)
}

func (w *witness) links() []logged.Link {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.ends)
}

// forget drops what links returned, now that it is signed. A run that has grown since stays.
func (w *witness) forget(signed []logged.Link) {
	w.mu.Lock()
	defer w.mu.Unlock()
	same := 0
	for same < len(signed) && w.ends[same] == signed[same] {
		same++
	}
	w.ends = slices.Delete(w.ends, 0, same)
}

// toSign returns the links that a checkpoint names beside head. A server on its own has hardly any. In a cluster
// another node's batch ends each run, and a few that are spread over the minute keep the checkpoint small.
func toSign(seen []logged.Link, head logged.Link) (chosen []logged.Link) {
	const most = 6
	if n := len(seen); n > 0 && seen[n-1] == head {
		seen = seen[:n-1]
	}
	count := min(len(seen), most)
	for i := 1; i <= count; i++ {
		chosen = append(chosen, seen[i*len(seen)/count-1])
	}
	return chosen
}
