package store

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/binary"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// The kinds of row that the decision log writes about itself and about erasures.
const (
	KindGap     policies.DecisionKind = "gap"     // Count decisions are missing, or an unknown number if 0
	KindPrune   policies.DecisionKind = "prune"   // Count rows were removed from the start; Detail names the last
	KindErasure policies.DecisionKind = "erasure" // an erasure was made or confirmed
)

// blockRows is the size of a block, which the schema's indexes repeat.
const blockRows = 8192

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
	Basis    policies.Basis `json:"basis,omitempty" doc:"What decided, if not the state in force: published or message."`
	Detail   string         `json:"detail,omitempty"`
	Revision uint64         `json:"revision"`
	Count    uint64         `json:"count" doc:"How many equal decisions the row stands for."`
	First    time.Time      `json:"first"`
	Last     time.Time      `json:"last"`
	Node     string         `json:"node,omitempty"`
	Hash     string         `json:"hash"`
}

// Delivered reports whether d stands for messages that were written to its client.
func (d *Decision) Delivered() bool { return d.Kind == policies.DecidedDelivery && d.Allowed }

// Purposes returns every purpose that d was made for.
func (d *Decision) Purposes() []policies.Purpose {
	return append([]policies.Purpose{d.Purpose}, d.AlsoFor...)
}

// Digest returns the Hash that d must have if it follows a row with the hash
// previous: SHA-256 over the fields below, each after its length in 8 bytes.
func (d *Decision) Digest(previous string) string {
	data := make([]byte, 0, 512)
	for _, field := range [...]string{
		previous, strconv.FormatUint(d.Seq, 10), d.Node, string(d.Kind), d.Client, d.Principal, d.Topic, string(d.Purpose),
		strconv.FormatBool(d.Allowed), string(d.Reason), string(d.Basis), d.Detail,
		strconv.FormatUint(d.Revision, 10), strconv.FormatUint(d.Count, 10),
		strconv.FormatInt(d.First.UnixMicro(), 10), strconv.FormatInt(d.Last.UnixMicro(), 10),
	} {
		data = append(binary.BigEndian.AppendUint64(data, uint64(len(field))), field...)
	}
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

const decisionColumns = "seq, allowed, revision, count, first_at, last_at, node, kind, client, principal, topic, purpose, reason, basis, detail, hash"

func (d *Decision) values() []any {
	var allowed int64
	if d.Allowed {
		allowed = 1
	}
	return []any{
		int64(d.Seq), allowed, int64(d.Revision), int64(d.Count), d.First.UnixMicro(), d.Last.UnixMicro(), d.Node, string(d.Kind),
		d.Client, d.Principal, d.Topic, string(d.Purpose), string(d.Reason), string(d.Basis), d.Detail, d.Hash,
	}
}

func (d *Decision) scan(rows *sql.Rows) error {
	var seq, allowed, revision, count, first, last int64
	err := rows.Scan(&seq, &allowed, &revision, &count, &first, &last, &d.Node, (*string)(&d.Kind), &d.Client, &d.Principal,
		&d.Topic, (*string)(&d.Purpose), (*string)(&d.Reason), (*string)(&d.Basis), &d.Detail, &d.Hash)
	d.Seq, d.Allowed, d.Revision, d.Count = uint64(seq), allowed != 0, uint64(revision), uint64(count)
	d.First, d.Last, d.AlsoFor = time.UnixMicro(first).UTC(), time.UnixMicro(last).UTC(), nil
	if others, ok := strings.CutPrefix(d.Detail, "also for "); ok && d.Kind == policies.DecidedDelivery {
		for other := range strings.SplitSeq(others, ", ") {
			if p := policies.Purpose(other); !slices.Contains(d.AlsoFor, p) {
				d.AlsoFor = append(d.AlsoFor, p)
			}
		}
	}
	return err
}

// querier is a database or a transaction.
type querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// eachRow calls scan for each row of a query.
func eachRow(ctx context.Context, db querier, scan func(*sql.Rows) error, query string, args ...any) error {
	rows, err := db.QueryContext(ctx, query, args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if err := scan(rows); err != nil {
			return err
		}
	}
	return rows.Err()
}

// readDecisions returns the rows that "SELECT ... FROM decisions" and rest give.
func readDecisions(ctx context.Context, db querier, rest string, args ...any) (found []Decision, err error) {
	err = eachRow(ctx, db, func(rows *sql.Rows) error {
		found = append(found, Decision{})
		return found[len(found)-1].scan(rows)
	}, "SELECT "+decisionColumns+" FROM decisions "+rest, args...)
	return found, err
}
