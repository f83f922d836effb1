package logged

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/internal/shipped/grounds"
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

// Damaged returns an ErrDamaged with its cause.
func Damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}

// Decision is one row of the decision log: a run of equal decisions.
type Decision struct {
	Seq       uint64                `json:"seq" doc:"The place in the log."`
	Kind      policies.DecisionKind `json:"kind" enum:"delivery,subscription,pause,command,publish,gap,erasure,prune"`
	Client    string                `json:"client"`
	Principal string                `json:"principal"`
	Topic     string                `json:"topic"`
	Purpose   policies.Purpose      `json:"purpose"`
	AlsoFor   []policies.Purpose    `json:"also_for,omitempty" doc:"Further purposes that the same delivery served."`
	policies.Verdict
	Basis    policies.Basis   `json:"basis,omitempty" doc:"What decided, if not the state in force: published or message."`
	Detail   string           `json:"detail,omitempty"`
	Grounds  *grounds.Grounds `json:"grounds,omitempty" doc:"What decided a delivery beside the reservations, read from detail."`
	Revision uint64           `json:"revision"`
	Count    uint64           `json:"count" doc:"How many equal decisions the row stands for."`
	First    time.Time        `json:"first"`
	Last     time.Time        `json:"last"`
	Node     string           `json:"node,omitempty"`
	Hash     string           `json:"hash" doc:"In a filtered page or stream, that of the last row of its batch."`
	// SharesHash says that Hash is that of a later row.
	SharesHash bool `json:"-"`
}

// NewGap returns a row that says that decisions of a period are missing.
func NewGap(reason policies.Reason, from, to time.Time, detail string) *Decision {
	return &Decision{Kind: KindGap, Verdict: policies.Verdict{Reason: reason}, Detail: detail, First: from, Last: to}
}

// Delivered reports whether d stands for messages that were written to its client.
func (d *Decision) Delivered() bool { return d.Kind == policies.DecidedDelivery && d.Allowed }

// Purposes returns every purpose that d was made for.
func (d *Decision) Purposes() []policies.Purpose {
	return append([]policies.Purpose{d.Purpose}, d.AlsoFor...)
}

// Shape returns what d has in common with rows on other topics and at other times.
func (d *Decision) Shape() Shape {
	return Shape{d.Node, d.Kind, d.Client, d.Principal, d.Purpose, d.Verdict, d.Basis, d.Detail}
}

// ReadDetail sets the fields that follow from d.Detail.
func (d *Decision) ReadDetail() {
	d.AlsoFor, d.Grounds = nil, nil
	if d.Kind == policies.DecidedDelivery && d.Detail != "" {
		d.AlsoFor, d.Grounds = grounds.Parse(d.Detail)
	}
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
func (d *Decision) PrunedThrough() (through Link) {
	_, _ = fmt.Sscanf(d.Detail, prunedThrough, &through.Seq, &through.Hash) // a damaged row excuses nothing
	return through
}

// Storable returns text as valid UTF-8 without NUL, which is what JSON, Parquet and SQL can all carry unchanged.
func Storable[S ~string](text S) S {
	return S(strings.ReplaceAll(strings.ToValidUTF8(string(text), "\uFFFD"), "\x00", "\uFFFD"))
}
