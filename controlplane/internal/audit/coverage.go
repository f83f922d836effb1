package audit

import (
	"context"
	"fmt"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

// mostLag is how far another node's part of the log may be behind before that counts as a fault.
const mostLag = time.Minute

// Coverage says up to when the log has every decision, apart from its gaps.
type Coverage struct {
	// Until is how far every node has stored its decisions.
	Until time.Time
	// Unheard has a sentence for each server whose decisions are missing, and have no gap yet that says so.
	Unheard []string
	// Slack is how far the clocks behind the log's times may differ.
	Slack time.Duration
}

// Coverage returns the present one. Ask before taking the checkpoint that it is to hold for.
func (t *Trail) Coverage(ctx context.Context) (c Coverage, err error) {
	now := time.Now().UTC()
	c.Until = now
	c.Unheard, err = t.lapsedNodes(ctx)
	if err != nil {
		return c, err
	}
	if t.Disabled {
		c.Unheard = append(c.Unheard, "The decision log is off (--audit=false), so recent deliveries are unknown.")
	}
	nodes, err := t.Ledger.Nodes(ctx)
	for _, n := range nodes {
		c.Slack = clockSlack
		p, err := t.Store.Progress(ctx, n.Name)
		switch {
		case err != nil:
			return c, t.unavailable(err)
		case n.Name == t.Node || n.Standing == store.Lapsed:
		case p.State == store.NodeDisabled:
			c.Unheard = append(c.Unheard,
				fmt.Sprintf("The node %s last ran with --audit=false, so its deliveries are unknown.", n.Name))
		case p.State != store.NodeRecording:
		case now.Sub(p.CompleteUntil) > mostLag:
			c.Unheard = append(c.Unheard, fmt.Sprintf("The node %s has stored its decisions only up to %s.",
				n.Name, p.CompleteUntil.Format(time.RFC3339)))
		case p.CompleteUntil.Before(c.Until):
			c.Until = p.CompleteUntil
		}
	}
	return c, err
}

// PrunedBefore returns when the rows begin that are left, or zero if none has been pruned.
func (t *Trail) PrunedBefore(ctx context.Context) (time.Time, error) {
	at, pruned, err := t.oldest(ctx)
	if pruned && at.IsZero() {
		at = time.Now().UTC()
	}
	return at, err
}

// ScanTables is decisionlog's Scan, with errors that are safe to show.
func (t *Trail) ScanTables(ctx context.Context, q logged.Query, visit func(*logged.Table) bool) error {
	return t.unavailable(t.Decisions.Scan(ctx, q, visit))
}

// InForceWithin returns how long after its time a revision, if it is no bulk change, is in force at the latest on the
// node of that name. A server outside a cluster has none.
func InForceWithin(node string) time.Duration {
	if node == "" {
		return commitWindow
	}
	return commitWindow + leaseWindow
}
