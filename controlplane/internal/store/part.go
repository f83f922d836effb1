package store

import (
	"fmt"
	"math"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/batch"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/sums"
)

// Form says where a part's rows are. The values are stored.
type Form string

// The forms, in the order in which rows go through them.
const (
	FormBatch    Form = "batch"    // in the part's own row
	FormSealed   Form = "sealed"   // a segment, in chunks
	FormArchived Form = "archived" // a segment, in the archive alone
	FormPruned   Form = "pruned"   // no longer in the log; its file is yet to be removed
)

// Part is a stretch of the decision log, as the catalogue describes it. Times are Unix microseconds.
type Part struct {
	Before, End              logged.Link // of the row before the first, and of the last
	Form                     Form
	Earliest, Latest, Stored int64
	Gaps, Bytes              int64
	Digest, Archive, Damage  string
	Facets                   logged.Facets
	Sums                     []byte
	Data                     []byte // of a batch; a listing has it only if it is small
}

// Rows returns how many rows p has.
func (p *Part) Rows() uint64 { return p.End.Seq - p.Before.Seq }

// File returns the name of a segment in an archive or a folder of evidence. It holds the start of the last hash, so
// that a log which was restored and went on otherwise overwrites nothing.
func (p *Part) File() string {
	day := time.UnixMicro(p.Earliest).UTC().Format(time.DateOnly)
	return fmt.Sprintf("decisions/day=%s/%015d-%015d-%.12x.parquet", day, p.Before.Seq+1, p.End.Seq, unhex(p.End.Hash))
}

// unhex keeps a forged hash from putting anything but hex digits in a file's name.
func unhex(hash string) (start []byte) {
	_, _ = fmt.Sscanf(hash, "%12x", &start)
	return start
}

// String names p for people.
func (p *Part) String() string {
	if p.Form == FormBatch {
		return fmt.Sprintf("the batch of rows %d to %d", p.Before.Seq+1, p.End.Seq)
	}
	return "the segment " + p.File()
}

// NewBatch returns the Part for an encoded batch. If it is known what the batch will follow, its hashes are worked out
// now, and other writers need not wait for that.
func NewBatch(data []byte, after *logged.Link) (*Part, error) {
	// Beyond this the facets would be larger than the batch.
	const mostShapes = 1024
	rows, err := batch.Open(data, 1)
	if err != nil {
		return nil, err
	}
	p := &Part{Form: FormBatch, Data: data, Bytes: int64(len(data)), Earliest: math.MaxInt64, Latest: math.MinInt64}
	if len(rows.Shapes) <= mostShapes && p.Bytes > inlineBytes {
		p.Facets = logged.FacetsOf(rows.Shapes)
	}
	var chain *logged.Chain
	if after != nil {
		p.Before, chain = *after, logged.NewChain(*after)
	}
	totals := sums.NewBuilder(rows.Earliest, rows.Latest)
	err = rows.Search(new(logged.Query).Matcher(), func(t *logged.Table) bool {
		totals.Add(t)
		p.Describe(t)
		for i := 0; chain != nil && i < len(t.Rows); i++ {
			chain.Add(t, &t.Rows[i])
		}
		return true
	})
	p.Sums = totals.Finish()
	if chain != nil {
		p.End = chain.Link()
	}
	return p, err
}

// Describe widens p's span of time and its count of gaps by the rows of t.
func (p *Part) Describe(t *logged.Table) {
	earliest, latest := t.Span()
	p.Earliest, p.Latest = min(p.Earliest, earliest), max(p.Latest, latest)
	for i := range t.Rows {
		if t.Shapes[t.Rows[i].Shape].Kind == logged.KindGap {
			p.Gaps++
		}
	}
}

// follow works out where a batch ends if it comes after a link.
func (p *Part) follow(after logged.Link) error {
	rows, err := batch.Open(p.Data, 1)
	if err != nil {
		return err
	}
	chain := logged.NewChain(after)
	err = rows.Search(new(logged.Query).Matcher(), func(t *logged.Table) bool {
		for i := range t.Rows {
			chain.Add(t, &t.Rows[i])
		}
		return true
	})
	p.Before, p.End = after, chain.Link()
	return err
}
