package decisionlog

import (
	"cmp"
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

// errLater ends a round of uploads whose time is up.
var errLater = errors.New("the rest goes in the next round")

// Upload copies to the archive the checkpoints and segments that it lacks. The database drops a segment only when the
// archive has given it back whole. It returns how many segments went. If round is not 0, it spends about that long on
// each of the two, so that a long backlog does not hold up sealing.
func (l *Log) Upload(ctx context.Context, round time.Duration) (uploaded int, err error) {
	if l.Archive == nil {
		return 0, nil
	}
	u := upload{Log: l, round: round, began: time.Now()}
	err = l.Store.Notes(ctx, true, func(n store.Note) error { return u.note(ctx, n) })
	if err == nil || errors.Is(err, errLater) {
		u.began = time.Now()
		err = l.inForm(ctx, store.FormSealed, func(p *store.Part) error { return u.segment(ctx, p) })
	}
	if errors.Is(err, errLater) {
		err = nil
	}
	return u.segments, err
}

// upload is one call of Upload.
type upload struct {
	*Log
	round    time.Duration
	began    time.Time
	id       string // of the archive, once it has been asked
	segments int
}

func (u *upload) note(ctx context.Context, n store.Note) error {
	// One that cannot be read is no evidence, and a verification names it.
	signed, unreadable := checkpoint.Open(n.Text)
	if unreadable == nil {
		day := signed.Time.Format(time.DateOnly)
		err := u.put(ctx, fmt.Sprintf("checkpoints/day=%s/%s-%09d.note", day, signed.Series, signed.Number),
			[]byte(n.Text))
		if err != nil {
			return err
		}
	}
	return cmp.Or(u.Store.MarkNoteArchived(ctx, n), u.overdue())
}

func (u *upload) segment(ctx context.Context, p *store.Part) error {
	if p.Damage != "" {
		return nil
	}
	data, err := u.File(ctx, p)
	if errors.Is(err, logged.ErrDamaged) {
		return u.skipDamaged(ctx, p, err, nil)
	} else if err != nil || data == nil {
		return err
	}
	err = u.put(ctx, p.File(), data)
	if err != nil {
		return err
	}
	u.segments++
	return cmp.Or(u.Store.MarkArchived(ctx, p, u.id), u.overdue())
}

func (u *upload) overdue() error {
	if u.round > 0 && time.Since(u.began) > u.round {
		return errLater
	}
	return nil
}

func (u *upload) put(ctx context.Context, name string, data []byte) (err error) {
	if u.id == "" {
		u.id, err = u.claim(ctx)
		if err != nil {
			return err
		}
	}
	err = u.Archive.Put(ctx, name, data)
	if err != nil {
		return u.unreachable(ctx, err)
	}
	return nil
}

// claim returns the archive's id. It refuses a place other than the one that has the earlier segments, which is what
// the bare mount point of a missing disk looks like.
func (l *Log) claim(ctx context.Context) (string, error) {
	latest, err := l.Store.Parts(ctx, store.PartQuery{
		Form: store.FormArchived, NewestFirst: true, Bare: true, Limit: 1,
	})
	if err != nil {
		return "", err
	}
	if len(latest) > 0 {
		return latest[0].Archive, l.checkArchive(ctx, latest[0])
	}
	id, err := l.Archive.Claim(ctx)
	if err != nil {
		return "", l.unreachable(ctx, err)
	}
	return id, nil
}

// Prune removes the rows that ended, and were stored, before a time: from the log at once, and then from wherever
// their files are. A segment goes when its last row is due. It returns how many rows went.
func (l *Log) Prune(ctx context.Context, before time.Time) (pruned uint64, err error) {
	for more := uint64(1); more > 0; pruned += more {
		step, cancel := context.WithTimeout(ctx, 4*store.Timeout)
		more, err = l.Store.Prune(step, l.Node, before)
		cancel()
		if err != nil {
			return pruned, err
		}
	}
	// An archive that cannot be used is asked once, and keeps nothing in the database beyond its time.
	var away error
	err = l.inForm(ctx, store.FormPruned, func(p *store.Part) error {
		// A file's name has the day of Earliest, so no edit of the database makes this remove one of a later day.
		if p.Earliest >= before.UnixMicro() {
			return nil
		}
		if away == nil {
			away = l.removeFile(ctx, p)
		}
		if away != nil && p.Archive != "" {
			return nil
		}
		return l.Store.Forget(ctx, p)
	})
	return pruned, cmp.Or(err, away)
}

// removeFile also tries one that is not known to be in the archive, since an upload may have ended unnoticed.
func (l *Log) removeFile(ctx context.Context, p *store.Part) (err error) {
	if p.Archive != "" {
		err = l.checkArchive(ctx, p)
	}
	if err != nil || l.Archive == nil {
		return err
	}
	err = l.Archive.Remove(ctx, p.File())
	if err != nil {
		return l.unreachable(ctx, err)
	}
	return nil
}
