package audit

import (
	"context"
	"errors"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/checkpoint"
	"github.com/telos-mqtt/telos/controlplane/internal/notary"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

const (
	checkpointVersion = 1
	signInterval      = time.Minute
)

func newCheckpoint(changes store.Head, decisions store.Extent) Checkpoint {
	return Checkpoint{
		Version: checkpointVersion, Time: time.Now().UTC(),
		Changes:   checkpoint.Mark{Seq: changes.Revision, Hash: changes.Hash, Time: changes.At},
		Decisions: checkpoint.Mark{Seq: decisions.Head.Seq, Hash: decisions.Head.Hash, Time: decisions.Last},
	}
}

// checkpointOf returns what a note says, as of a time.
func checkpointOf(signed *checkpoint.Signed, at time.Time) Checkpoint {
	return Checkpoint{
		Version: checkpointVersion, Time: at.UTC(), Changes: signed.Changes, Decisions: signed.Decisions,
		Note: signed.Text,
	}
}

// Checkpoint returns one that covers all that has been recorded. It is signed, unless the data folder is failing.
func (t *Trail) Checkpoint(ctx context.Context) (Checkpoint, error) {
	if err := t.Flush(ctx); err != nil {
		return Checkpoint{}, err
	}
	signed, err := t.sign(ctx)
	if err == nil {
		return checkpointOf(signed, time.Now()), nil
	} else if !errors.Is(err, notary.ErrCannotSign) {
		return Checkpoint{}, t.unavailable(err)
	}
	extent, err := t.Store.Extent(ctx)
	return newCheckpoint(t.Ledger.State().Head, extent), t.unavailable(err)
}

func (t *Trail) sign(ctx context.Context) (*checkpoint.Signed, error) {
	signed, err := t.notary.Sign(ctx)
	t.report(ctx, "signing a checkpoint", err)
	return signed, err
}

func (t *Trail) keepSigning() {
	for ok := true; ok; ok = pause(t.running, signInterval, nil) {
		_, _ = t.sign(t.running) // it has reported its failure
	}
}

// Key returns this node's.
func (t *Trail) Key(ctx context.Context) (Key, error) {
	key, _, err := t.notary.Standing(ctx)
	return Key{Key: key}, t.unavailable(err)
}

// RotateKey gives this node a new key.
func (t *Trail) RotateKey(ctx context.Context) (Key, error) {
	before, after, err := t.notary.Rotate(ctx)
	return Key{Key: after, Previous: before}, t.unavailable(err)
}
