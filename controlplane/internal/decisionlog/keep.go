package decisionlog

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/checkpoint"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

// inForm calls visit for each part of a form, oldest first, until it fails.
func (l *Log) inForm(ctx context.Context, form store.Form, visit func(*store.Part) error) error {
	const listed = 64
	for after := uint64(0); ; {
		parts, err := l.Store.Parts(ctx, store.PartQuery{After: after, Form: form, Bare: true, Limit: listed})
		for i := 0; err == nil && i < len(parts); i++ {
			after, err = parts[i].End.Seq, visit(parts[i])
		}
		if err != nil || len(parts) < listed {
			return err
		}
	}
}

// Upload copies to the archive the checkpoints and segments that it lacks. The database drops a segment only when the
// archive has given it back whole. It returns how many segments went.
func (l *Log) Upload(ctx context.Context) (uploaded int, err error) {
	if l.Archive == nil {
		return 0, nil
	}
	var id string
	put := func(name string, data []byte) (err error) {
		if id == "" {
			id, err = l.Archive.Claim(ctx)
		}
		if err == nil {
			err = l.Archive.Put(ctx, name, data)
		}
		if err != nil {
			return l.unreachable(ctx, err)
		}
		return nil
	}
	err = l.Store.Notes(ctx, true, func(n store.Note) error {
		// One that cannot be read is no evidence, and a verification names it.
		if signed, unreadable := checkpoint.Open(n.Text); unreadable == nil {
			day := signed.Time.Format(time.DateOnly)
			if err := put(fmt.Sprintf("checkpoints/day=%s/%s-%09d.note", day, signed.Series, signed.Number), []byte(n.Text)); err != nil {
				return err
			}
		}
		return l.Store.MarkNoteArchived(ctx, n)
	})
	if err != nil {
		return 0, err
	}
	err = l.inForm(ctx, store.FormSealed, func(p *store.Part) error {
		if p.Damage != "" {
			return nil
		}
		data, err := l.File(ctx, p)
		if errors.Is(err, logged.ErrDamaged) {
			return l.skipDamaged(ctx, p, err, nil)
		} else if err != nil || data == nil {
			return err
		}
		if err := put(p.File(), data); err != nil {
			return err
		}
		uploaded++
		return l.Store.MarkArchived(ctx, p, id)
	})
	return uploaded, err
}

// Prune removes the rows that ended, and were stored, before a time: from the log at once, and then from wherever
// their files are. A segment goes when its last row is due. It returns how many rows went.
func (l *Log) Prune(ctx context.Context, before time.Time) (pruned uint64, err error) {
	for more := uint64(1); more > 0; pruned += more {
		step, cancel := context.WithTimeout(ctx, 4*store.Timeout)
		more, err = l.Store.Prune(step, l.Node, before)
		if cancel(); err != nil {
			return pruned, err
		}
	}
	return pruned, l.inForm(ctx, store.FormPruned, func(p *store.Part) error {
		if p.Archive != "" {
			if err := l.checkArchive(ctx, p); err != nil {
				return err
			}
		}
		// Also if it is not known to be there: an upload may have ended unnoticed.
		if l.Archive != nil {
			if err := l.Archive.Remove(ctx, p.File()); err != nil && p.Archive != "" {
				return l.unreachable(ctx, err)
			}
		}
		return l.Store.Forget(ctx, p)
	})
}
