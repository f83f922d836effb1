package controlplane

import (
	"cmp"
	"context"
	"math"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/audit"
	"github.com/telos-mqtt/telos/controlplane/internal/database"
	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/policies"
)

// DefaultAuditSpoolBytes limits what waits for the database unless AuditConfig says otherwise.
const DefaultAuditSpoolBytes = min(8<<30, math.MaxInt)

// DefaultAuditSealAfter is how long decisions wait to be sealed, at most, unless AuditConfig says otherwise.
const DefaultAuditSealAfter = 10 * time.Minute

// AuditConfig says how the decision log is kept.
type AuditConfig struct {
	// Disabled records nothing. The next start that records notes a gap.
	Disabled bool
	// Unreserved tells reports that the broker also records deliveries on unreserved topics.
	Unreserved bool
	// Hold makes Held true while the spool is full. Without it a gap is recorded.
	Hold bool
	// SpoolBytes bounds the disk that decisions take in DataDir while they wait for the database.
	SpoolBytes int
	// Retention is how long rows are kept; 0 is for ever.
	Retention time.Duration
	// Node tells this process from others on the same database. It must stay the same across restarts.
	Node string
	// Archive takes sealed segments and signed checkpoints: file:///folder or s3://bucket/prefix.
	Archive string
	// KeyFile holds the key that signs checkpoints, and is made if it is not there; "" for audit-key in DataDir.
	KeyFile string
	// SealAfter is how long decisions stay in batches before they are sealed, if no segment is full by then.
	SealAfter time.Duration
}

// ParseRetention reads a duration in Go's notation, or in whole days such as 90d.
func ParseRetention(text string) (time.Duration, error) { return restapi.ParseAge(text) }

func (p *Plane) openAudit(ctx context.Context, config Config, db *store.Store, book *ledger.Ledger) (err error) {
	config.Audit.SpoolBytes = cmp.Or(config.Audit.SpoolBytes, DefaultAuditSpoolBytes)
	config.Audit.SealAfter = cmp.Or(config.Audit.SealAfter, DefaultAuditSealAfter)
	p.audit, err = audit.Open(ctx, audit.Config{
		Options: audit.Options(config.Audit), DataDir: config.DataDir, Version: cmp.Or(config.Version, "dev"),
		Database: database.Location(config.DatabaseURL), Store: db, Ledger: book, Log: config.Logger,
		Metrics: config.Metrics,
	})
	if err == nil {
		p.opened = append(p.opened, p.audit)
	}
	return err
}

// Record adds decisions to the log. It never waits for the database. When it returns they outlive the process.
func (p *Plane) Record(decisions []policies.Decision) { p.audit.Recorder.Record(decisions) }

// RecordAhead is Record for deliveries that have yet to be made, and does not keep the slice. It returns false if
// AuditConfig.Hold is set and they cannot be recorded.
func (p *Plane) RecordAhead(decisions []policies.Decision) bool {
	return p.audit.Recorder.RecordAhead(decisions)
}

// Held reports whether deliveries must wait for the decision log. It never blocks.
func (p *Plane) Held() bool { return p.audit.Recorder.Held() }

// AuditedBroker is what a Plane carries out erasures in.
type AuditedBroker interface {
	// Erase drops the stored messages under a filter, and returns once Record has every delivery made so far.
	Erase(policies.Filter) (policies.Erased, error)
	// NotifyErasure sends a notice to a client, if it is there and wants them.
	NotifyErasure(principal, client string, notice []byte)
	// Unreserved returns a sample of the unreserved topics that have carried messages.
	Unreserved() []policies.Sighting
}

// AttachAudit lets erasures reach b. Call it once, before b lets clients in.
func (p *Plane) AttachAudit(ctx context.Context, b AuditedBroker) error {
	return p.audit.Attach(ctx, b)
}

// PendingErasures returns the notices that an MQTT client has not confirmed.
func (p *Plane) PendingErasures(ctx context.Context, sender policies.Sender) ([][]byte, error) {
	return p.audit.Pending(ctx, partyOf(sender))
}

// ConfirmErasure records that an MQTT client has erased its copies.
func (p *Plane) ConfirmErasure(ctx context.Context, sender policies.Sender, id string) error {
	return p.audit.Confirm(ctx, id, partyOf(sender), "")
}

func partyOf(sender policies.Sender) store.Party {
	return store.Party{Client: sender.Client, Principal: sender.Identity.Principal}
}
