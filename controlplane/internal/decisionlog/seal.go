package decisionlog

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/batch"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/segment"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

// A segment is full at any of these. The more rows it has, the more often a device's topic repeats in it, which is
// what makes it small, and the fewer files a search must open. They also bound the memory for sealing one.
const (
	segmentRows    = 4 << 20
	segmentBytes   = 64 << 20
	segmentBatches = 2000
)

// weight is the rows of a batch, or more for a small one, which takes more memory for each while it is merged.
func weight(p *store.Part) uint64 { return max(p.Rows(), min(4*p.Rows(), 4*batch.MostUnsorted)) }

// nextSegment returns the oldest batches that follow each other, and whether no other can join them.
func (l *Log) nextSegment(ctx context.Context) (batches []*store.Part, full bool, err error) {
	var (
		rows  uint64
		bytes int64
	)
	for after, listed := uint64(0), segmentBatches; listed == segmentBatches; {
		parts, err := l.Store.Parts(ctx, store.PartQuery{
			After: after, Form: store.FormBatch, Bare: true, Limit: segmentBatches,
		})
		if err != nil {
			return nil, false, err
		}
		for _, p := range parts {
			after = p.End.Seq
			switch n := len(batches); {
			// A break in the chain stays between two parts, where a verification finds it.
			case n > 0 && (p.Damage != "" || p.Before != batches[n-1].End):
				return batches, true, nil
			case n > 0 && (rows+weight(p) > segmentRows || bytes+p.Bytes > segmentBytes || n == segmentBatches):
				return batches, true, nil
			case p.Damage == "":
				batches, rows, bytes = append(batches, p), rows+weight(p), bytes+p.Bytes
			}
		}
		listed = len(parts)
	}
	return batches, false, nil
}

// Seal turns batches into segments: each time that enough have gathered, and once more if any was stored before a
// time. It returns how many segments it made.
func (l *Log) Seal(ctx context.Context, before time.Time) (sealed int, err error) {
	for {
		batches, full, err := l.nextSegment(ctx)
		if err != nil || len(batches) == 0 || !full && batches[0].Stored >= before.UnixMicro() {
			return sealed, err
		}
		switch err := l.seal(ctx, batches); {
		case err == nil:
			sealed++
		case !errors.Is(err, errMoved) && !errors.Is(err, store.ErrResealed):
			return sealed, err
		}
	}
}

func (l *Log) seal(ctx context.Context, batches []*store.Part) error {
	var (
		in     segment.Input
		marks  = segment.Marks{batches[0].Before}
		sealed = store.Part{Form: store.FormSealed, Before: batches[0].Before}
	)
	for _, p := range batches {
		rows, err := l.openBatch(ctx, p)
		if err == nil {
			err = in.AddBatch(rows)
		}
		if err != nil {
			return l.setAside(ctx, p, err)
		}
		marks = marks.With(p.End)
		sealed.End, sealed.Stored, sealed.Gaps = p.End, max(sealed.Stored, p.Stored), sealed.Gaps+p.Gaps
	}
	file, err := segment.Write(&in, marks)
	if errors.Is(err, logged.ErrDamaged) {
		return l.findDamage(ctx, batches, err)
	} else if err != nil {
		return err
	}
	sealed.Earliest, sealed.Latest, sealed.Facets, sealed.Sums = file.Earliest, file.Latest,
		logged.FacetsOf(file.Shapes), file.Sums
	sealed.Bytes, sealed.Digest = int64(len(file.Data)), digestOf(file.Data)
	return l.Store.Seal(ctx, len(batches), &sealed, file.Data)
}

// setAside leaves a damaged batch as it is, and has those around it sealed without it.
func (l *Log) setAside(ctx context.Context, p *store.Part, cause error) error {
	if !errors.Is(cause, logged.ErrDamaged) {
		return cause
	}
	if err := l.skipDamaged(ctx, p, cause, nil); err != nil {
		return err
	}
	return errMoved
}

// findDamage looks for the batch whose checksum was right, and whose pages cannot be read all the same.
func (l *Log) findDamage(ctx context.Context, batches []*store.Part, cause error) error {
	for _, p := range batches {
		rows, err := l.openBatch(ctx, p)
		if err == nil {
			_, err = rows.Table()
		}
		if err != nil {
			return l.setAside(ctx, p, err)
		}
	}
	return cause
}

func digestOf(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}
