package audit

import (
	"context"
	"encoding/json"
	"math"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

const (
	// noticeInterval is how soon another node's erasure reaches this one's clients.
	noticeInterval = time.Second
	mostNotices    = 10_000 // for one client at a time
)

// Broker is what the audit needs of one. controlplane.AuditedBroker describes it.
type Broker interface {
	Erase(policies.Filter) (policies.Erased, error)
	NotifyErasure(principal, client string, notice []byte)
	Unreserved() []policies.Sighting
}

// Attach starts to tell b's clients of new erasures. Call it once, before they
// are let in: of earlier erasures they learn by Pending.
func (t *Trail) Attach(ctx context.Context, b Broker) error {
	latest, err := t.Store.Erasures(ctx, 0, math.MaxInt64, 1)
	if err != nil {
		return err
	}
	var told uint64
	if len(latest) > 0 {
		told = latest[0].ID
	}
	t.broker.Store(&b)
	t.workers.Go(func() {
		for pause(t.running, noticeInterval, t.erased) {
			told = t.notify(b, told)
		}
	})
	return nil
}

// notify sends the notices of the erasures after told, and returns the last
// that is done. What a failing database leaves undone is done next time.
func (t *Trail) notify(b Broker, told uint64) uint64 {
	erasures, err := t.Store.Erasures(t.running, told, math.MaxInt64, math.MaxInt32)
	if err != nil {
		return told
	}
	for _, e := range slices.Backward(erasures) {
		holders, err := t.Store.Holders(t.running, e.ID)
		if err != nil {
			break
		}
		for _, h := range holders {
			if h.ConfirmedAt.IsZero() {
				b.NotifyErasure(h.Principal, h.Client, encode(store.Notice{
					ID: e.ID, Filter: e.Filter, Time: e.Time, Topics: h.Topics,
				}))
			}
		}
		told = e.ID
	}
	return told
}

// Pending returns the notices that a client has not confirmed.
func (t *Trail) Pending(ctx context.Context, who store.Party) ([][]byte, error) {
	pending, err := t.Store.PendingNotices(ctx, who, mostNotices)
	if err != nil {
		return nil, t.unavailable(err)
	}
	notices := make([][]byte, len(pending))
	for i, n := range pending {
		notices[i] = encode(n)
	}
	return notices, nil
}

func encode(n store.Notice) []byte {
	data, _ := json.Marshal(n) // a notice always marshals
	return data
}

// Sightings returns the broker's sample of topics that carried messages and are still unreserved, latest first.
func (t *Trail) Sightings() []policies.Sighting {
	sightings, state, now := []policies.Sighting{}, t.Ledger.State(), time.Now()
	if b := t.broker.Load(); b != nil {
		sightings = append(sightings, (*b).Unreserved()...)
	}
	slices.SortStableFunc(sightings, func(a, b policies.Sighting) int { return b.Last.Compare(a.Last) })
	return slices.DeleteFunc(sightings, func(s policies.Sighting) bool { return state.Consent(s.Topic, now).Reserved })
}
