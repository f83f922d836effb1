package audit

import (
	"context"
	"fmt"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

// Retire records the gap that a removed node would have recorded at its next start.
func (t *Trail) Retire(ctx context.Context, node string) error {
	return t.unavailable(t.Recorder.Retire(ctx, node))
}

// lapsedNodes returns a caveat for each node that may have decisions that the log lacks.
func (t *Trail) lapsedNodes(ctx context.Context) (caveats []string, err error) {
	nodes, err := t.Ledger.Nodes(ctx)
	for _, n := range nodes {
		if n.Standing == store.Lapsed {
			caveats = append(caveats,
				fmt.Sprintf("The node %s has been out of touch since %s, so its last deliveries may be missing.",
					n.Name, n.Seen.UTC().Format(time.RFC3339)))
		}
	}
	return caveats, err
}
