package decisionlog

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/archive"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

// Log may be used concurrently, and by several nodes on one database.
type Log struct {
	Store   *store.Store
	Archive *archive.Archive // nil if segments stay in the database
	Node    string
	Logger  *slog.Logger
}

// errMoved says that a part was sealed or pruned after it was listed, and before any of its rows was read.
var errMoved = errors.New("the part has moved")

// eachPart calls visit for each part that may hold a row of q, in q's order, until it returns false. The Matcher
// leaves out the rows of the parts before, which matters when those have been sealed into this one meanwhile.
func (l *Log) eachPart(ctx context.Context, q logged.Query, withSums bool, visit partVisitor) error {
	const firstListed, mostListed, mostMoves = 16, 256, 100
	gapsOnly := len(q.Kinds) == 1 && q.Kinds[0] == logged.KindGap
	for limit, moves := firstListed, 0; ; limit = min(4*limit, mostListed) {
		parts, err := l.Store.Parts(ctx, store.PartQuery{
			After: q.After, Before: q.Before, Since: q.Since, Until: q.Until, WithGaps: gapsOnly,
			NewestFirst: q.NewestFirst, Limit: limit, Sums: withSums,
		})
		if err != nil {
			return err
		}
		more, err := l.visitParts(ctx, &q, parts, visit)
		switch {
		case errors.Is(err, errMoved) && moves < mostMoves:
			moves++
		case err != nil || !more || len(parts) < limit:
			return err
		}
	}
}

type partVisitor func(*store.Part, *logged.Matcher) (more bool, err error)

// visitParts moves q past each part that is done.
func (l *Log) visitParts(ctx context.Context, q *logged.Query, parts []*store.Part, visit partVisitor) (bool, error) {
	for _, p := range parts {
		more, err := true, ctx.Err()
		if err == nil && p.Facets.Admit(q) {
			more, err = visit(p, q.Matcher())
		}
		if errors.Is(err, logged.ErrDamaged) {
			more, err = true, l.skipDamaged(ctx, p, err, q.Skipped)
		}
		if err != nil || !more {
			return false, err
		}
		if q.NewestFirst {
			q.Before = p.Before.Seq + 1
		} else {
			q.After = p.End.Seq
		}
	}
	return true, nil
}

// skipDamaged puts on record, once, that a part cannot be read. Later searches try it again, in case it is restored.
func (l *Log) skipDamaged(ctx context.Context, p *store.Part, cause error, tell func(string)) error {
	detail := fmt.Sprintf("%v is %v", p, cause)
	if tell != nil {
		tell(fmt.Sprintf("Up to %d rows are left out, because %s.", p.Rows(), detail))
	}
	if p.Damage != "" {
		return nil
	}
	gap := logged.NewGap(logged.GapDamaged, time.UnixMicro(p.Earliest), time.UnixMicro(p.Latest), detail)
	gap.Node = l.Node
	marked, err := l.Store.MarkDamaged(ctx, p, gap)
	if marked && err == nil {
		l.Logger.Error("the decision log has a gap", "cause", detail, "rows", p.Rows())
	}
	return err
}
