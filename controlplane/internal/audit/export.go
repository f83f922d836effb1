package audit

import (
	"cmp"
	"context"
	"strconv"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/policies"
)

// Event is a row in the shape of an event of OPA's decision log.
type Event struct {
	Labels      map[string]string            `json:"labels"`
	DecisionID  string                       `json:"decision_id"`
	Bundles     map[string]map[string]string `json:"bundles"`
	Path        string                       `json:"path"`
	Input       map[string]string            `json:"input"`
	Result      policies.Verdict             `json:"result"`
	RequestedBy string                       `json:"requested_by"`
	Timestamp   time.Time                    `json:"timestamp"`
	// Custom is the whole row, from which its hash can be worked out again.
	Custom *logged.Decision `json:"custom"`
}

// Export calls visit for each row that s selects, oldest first, until it returns false. Where rows cannot be read it
// gives a gap without a seq or a hash in their place, so that the file itself says what it lacks.
func (t *Trail) Export(ctx context.Context, s Selection, visit func(Event) bool) error {
	q, err := t.Query(s)
	if err == nil {
		q, err = t.settled(ctx, q)
	}
	if err != nil {
		return err
	}
	wanted := true
	q.Hashes, q.Skipped = true, func(what string) {
		if s.skipped != nil {
			s.skipped(what)
		}
		now := time.Now().UTC()
		wanted = wanted && visit(t.eventOf(logged.NewGap(logged.GapDamaged, now, now, what)))
	}
	return t.Scan(ctx, q, func(d *logged.Decision) bool {
		wanted = wanted && visit(t.eventOf(d))
		return wanted
	})
}

func (t *Trail) eventOf(d *logged.Decision) Event {
	path := "telos/" + string(d.Kind)
	if d.Kind == policies.DecidedDelivery {
		path = "telos/decision"
	}
	return Event{
		Labels:     map[string]string{"app": "telos", "id": cmp.Or(d.Node, "telos"), "version": t.Version},
		DecisionID: decisionID(d), Path: path, Result: d.Verdict, RequestedBy: d.Client, Timestamp: d.First, Custom: d,
		Bundles: map[string]map[string]string{"telos": {"revision": strconv.FormatUint(d.Revision, 10)}},
		Input: map[string]string{
			"topic": d.Topic, "purpose": string(d.Purpose), "now": d.First.Format(time.RFC3339Nano),
		},
	}
}

// decisionID is the row's hash. Where rows share that of their batch, the seq keeps them apart.
func decisionID(d *logged.Decision) string {
	if d.SharesHash {
		return d.Hash + "-" + strconv.FormatUint(d.Seq, 10)
	}
	return d.Hash
}
