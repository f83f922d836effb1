package audit

import (
	"context"
	"errors"

	"github.com/telos-mqtt/telos/controlplane/internal/checkpoint"
	"github.com/telos-mqtt/telos/controlplane/internal/evidence"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/proof"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// ExportEvidence gives put the files that prove what was decided in a period, and tells skipped of damaged rows.
func (t *Trail) ExportEvidence(
	ctx context.Context, p Period, put func(name string, data []byte) error, skipped func(string),
) (err error) {
	export := evidence.Export{Log: t.Decisions, Notary: t.notary, Put: put, Skipped: skipped}
	export.Since, export.Until, err = p.Parse()
	if err != nil {
		return err
	}
	if err := t.Flush(ctx); err != nil {
		return err
	}
	return t.unavailable(export.Write(ctx))
}

// VerifyEvidence is Verify for a folder that ExportEvidence has filled.
func VerifyEvidence(ctx context.Context, dir string, r VerifyRequest, progress Progress) (Verification, error) {
	given, err := r.given()
	if err != nil {
		return Verification{}, err
	}
	if len(r.Keys) == 0 {
		return Verification{}, errors.New("evidence proves nothing without the public key of the server that signed it")
	}
	folder, err := evidence.Open(dir)
	if err != nil {
		return Verification{}, err
	}
	v, held := proof.New(progress), folder.Manifest.Evidence
	v.Expect(proof.Given, checkpoint.LinkOf(given.Changes), checkpoint.LinkOf(given.Decisions))
	if seq := given.Decisions.Seq; seq != 0 && (seq <= held.After || seq > held.Through.Seq) {
		v.Note("Row %d of the checkpoint is not in this export, so it vouches for no decision here.", seq)
	}
	err = folder.Verify(ctx, v, r.Keys)
	return Verification{Proof: v.Result, Checkpoint: checkpointOf(folder.Manifest, folder.Manifest.Time)}, err
}

// ReplayEvidence is Replay for a folder that ExportEvidence has filled. It takes the files as they are.
func ReplayEvidence(ctx context.Context, dir string, s Selection, progress Progress) (Replay, error) {
	folder, err := evidence.Open(dir)
	if err != nil {
		return Replay{}, err
	}
	purposes := &policies.Hierarchy{}
	if s.Under != "" {
		err = folder.Changes(ctx, func(e store.Entry) bool {
			if e.Record.Kind == policies.SetPolicy && e.Record.Policy != nil {
				purposes = e.Record.Policy.Hierarchy
			}
			return true
		})
	}
	q, invalid := s.query(purposes)
	err = errors.Join(err, invalid)
	if err != nil {
		return Replay{}, err
	}
	var skipped []string
	q.NoGrants, q.Skipped = false, func(what string) { skipped = append(skipped, what) }
	changes := sequence(func(visit func(store.Entry) bool) error { return folder.Changes(ctx, visit) })
	rows := sequence(func(visit func(*logged.Decision) bool) error { return folder.Rows(q, visit) })
	replay, err := ReplayLogs(ctx, changes, rows, folder.Manifest.Evidence.Groundless, progress)
	replay.Warnings = append(skipped, replay.Warnings...)
	return replay, err
}
