package logged

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/policies"
)

// The kinds of row that the decision log writes about itself and about erasures.
const (
	KindGap     policies.DecisionKind = "gap"     // Count decisions are missing, or an unknown number if 0
	KindPrune   policies.DecisionKind = "prune"   // Count rows were removed from the start; Detail names the last
	KindErasure policies.DecisionKind = "erasure" // an erasure was made or confirmed
)

// The reasons of a gap. The values are stored.
const (
	GapOverflow policies.Reason = "overflow"
	GapCrash    policies.Reason = "crash"
	GapDisabled policies.Reason = "disabled"
	GapDamaged  policies.Reason = "damaged"
)

// ErrDamaged says that stored rows are not as they were written, so that trying again will not help.
var ErrDamaged = errors.New("damaged")

// Decision is one row of the decision log: a run of equal decisions.
type Decision = restapi.Decision

// Damaged returns an ErrDamaged with its cause.
func Damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}

// NewGap returns a row that says that decisions of a period are missing.
func NewGap(reason policies.Reason, from, to time.Time, detail string) *Decision {
	return &Decision{Kind: KindGap, Verdict: policies.Verdict{Reason: reason}, Detail: detail, First: from, Last: to}
}

// ShapeOf returns what d has in common with rows on other topics and at other times.
func ShapeOf(d *Decision) Shape {
	return Shape{d.Node, d.Kind, d.Client, d.Principal, d.Purpose, d.Verdict, d.Basis, d.Detail}
}

const prunedThrough = "through row %d with hash %s"

// NewPrune returns the row that says that count rows were removed, up to and including through.
func NewPrune(through Link, count uint64, now time.Time) *Decision {
	return &Decision{
		Kind: KindPrune, Verdict: policies.Verdict{Reason: "retention"}, Count: count, First: now, Last: now,
		Detail: fmt.Sprintf(prunedThrough, through.Seq, through.Hash),
	}
}

// PrunedThrough returns the last row that a row of KindPrune removed.
func PrunedThrough(d *Decision) (through Link) {
	_, _ = fmt.Sscanf(d.Detail, prunedThrough, &through.Seq, &through.Hash) // a damaged row excuses nothing
	return through
}

// Storable returns text as valid UTF-8 without NUL, which is what JSON, Parquet and SQL can all carry unchanged.
func Storable[S ~string](text S) S {
	return S(strings.ReplaceAll(strings.ToValidUTF8(string(text), "\uFFFD"), "\x00", "\uFFFD"))
}
