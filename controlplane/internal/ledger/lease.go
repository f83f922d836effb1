package ledger

import (
	"context"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

const forever = time.Duration(1<<63 - 1)

var errNoLease = policies.Refuse(policies.Unavailable,
	"this node has no lease from the cluster's database, so it may be behind; ask another node")

// Lease returns for how much longer no change will be acknowledged without this process.
func (l *Ledger) Lease() time.Duration {
	switch {
	case l.member != nil:
		return l.member.left()
	case l.sole != nil:
		return l.sole.left()
	}
	return forever
}

// Behind returns why State may be out of date, or nil if this process has a lease.
func (l *Ledger) Behind() error {
	switch {
	case l.Lease() > 0:
		return nil
	case l.sole != nil:
		return l.sole.cause()
	}
	return errNoLease
}

// Current returns nil if State has every change that was acknowledged before
// the call. It waits a moment for a lease that is only late.
func (l *Ledger) Current(ctx context.Context) error {
	const poll, patience = 5 * time.Millisecond, time.Second
	for start := time.Now(); ; {
		err := l.Behind()
		if err == nil || time.Since(start) > patience || !sleep(ctx, poll) {
			return err
		}
	}
}
