package audit

import (
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

// Retire records the gap that a removed node would have recorded at its next start.
func (t *Trail) Retire(ctx context.Context, node string) error {
	last, err := t.Store.Progress(ctx, node)
	if err != nil || last.State != store.NodeRecording && last.State != store.NodeDisabled {
		return t.unavailable(err)
	}
	now := time.Now()
	gap := newGap(gapCrash, last.CompleteUntil, now, "the node was removed without having stored its last decisions; how many there were is unknown")
	if gap.Node = node; last.State == store.NodeDisabled {
		gap.Reason, gap.Detail = gapDisabled, "the node ran with --audit=false"
	}
	return t.unavailable(t.write(ctx, &store.Batch{
		Progress: store.Progress{Node: node, Run: rand.Text(), State: store.NodeStopped, CompleteUntil: now}, Rows: []*store.Decision{gap},
	}))
}

// lapsedNodes returns a caveat for each node that may have decisions that the log lacks.
func (t *Trail) lapsedNodes(ctx context.Context) (caveats []string, err error) {
	nodes, err := t.Ledger.Nodes(ctx)
	for _, n := range nodes {
		if n.Standing == store.Lapsed {
			caveats = append(caveats, fmt.Sprintf("The node %s has been out of touch since %s, so its last deliveries may be missing.",
				n.Name, n.Seen.UTC().Format(time.RFC3339)))
		}
	}
	return caveats, err
}
