package audit

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/meant"
	"github.com/telos-mqtt/telos/controlplane/internal/service"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/policies"
)

// followInterval is how often a stream asks the database, where every node's rows are.
const followInterval = 200 * time.Millisecond

var kinds = []policies.DecisionKind{
	policies.DecidedDelivery, policies.DecidedSubscription, policies.DecidedPause, policies.DecidedCommand,
	policies.DecidedPublish, policies.DecidedDrop, logged.KindGap, logged.KindErasure, logged.KindPrune,
}

// Period is a span of time, as a request gives it.
type Period struct {
	Since string `json:"-" query:"since" doc:"An RFC 3339 time, a date in UTC, or an age such as 15m or 7d."`
	Until string `json:"-" query:"until" doc:"Like since. A date includes that day."`
}

// Parse returns the ends of p, each zero if it is open.
func (p Period) Parse() (since, until time.Time, err error) {
	now := time.Now().UTC()
	since, err = parseMoment("since", p.Since, now, 0)
	if err != nil {
		return since, until, err
	}
	until, err = parseMoment("until", p.Until, now, 24*time.Hour-time.Microsecond)
	if err == nil && !until.IsZero() && until.Before(since) {
		err = invalid("until", "until is before since")
	}
	return since, until, err
}

func parseMoment(field, text string, now time.Time, intoDay time.Duration) (time.Time, error) {
	text = strings.TrimSpace(text)
	if text == "" {
		return time.Time{}, nil
	}
	// The + of a time zone becomes a space in a query string.
	if at, err := time.Parse(time.RFC3339, strings.Replace(text, " ", "+", 1)); err == nil {
		return at.UTC(), nil
	}
	if day, err := time.Parse(time.DateOnly, text); err == nil {
		return day.Add(intoDay), nil
	}
	if age, err := restapi.ParseAge(text); err == nil {
		return now.Add(-age), nil
	}
	return time.Time{}, invalid(field, "%s must be a time such as 2026-05-01T12:00:00Z, a date, or an age such "+
		"as 15m or 7d", field)
}

// Selection narrows the decision log.
type Selection struct {
	Topics    []policies.Filter `json:"-" query:"topic,filter" doc:"A topic filter. Repeat it for several."`
	Client    string            `json:"-" query:"client"`
	Principal string            `json:"-" query:"principal"`
	Purpose   string            `json:"-" query:"purpose" doc:"Exactly this purpose."`
	Under     string            `json:"-" query:"purpose_under" doc:"This purpose, and all that the policy in force puts under it."`
	Allowed   string            `json:"-" query:"allowed" doc:"true or false."`
	Reason    string            `json:"-" query:"reason"`
	Kind      []string          `json:"-" query:"kind" doc:"Kinds of row, or all. Left out, an allowed row is always a delivery."`
	Node      string            `json:"-" query:"node"`
	Period
	After uint64 `json:"-" query:"after" doc:"Only rows after this seq."`

	// skipped is told of rows that cannot be read.
	skipped func(string)
}

// OnSkipped has tell called, with a sentence, for rows that an answer to s leaves out because they cannot be read.
func (s *Selection) OnSkipped(tell func(string)) { s.skipped = tell }

// Query returns the store's query for s.
func (t *Trail) Query(s Selection) (logged.Query, error) {
	return s.query(t.Ledger.State().Policy().Hierarchy)
}

func (s Selection) query(purposes *policies.Hierarchy) (q logged.Query, err error) {
	q = logged.Query{
		Topics: s.Topics, Client: s.Client, Principal: s.Principal, Reason: s.Reason, Node: s.Node, After: s.After,
		NoGrants: true,
		Skipped:  s.skipped,
	}
	if s.Purpose != "" {
		q.Purpose, err = policies.ParseAccessPurpose(s.Purpose)
		if err != nil {
			return q, invalid("purpose", "%v", err)
		}
	}
	if s.Under != "" {
		root, err := policies.ParseAccessPurpose(s.Under)
		if err != nil {
			return q, invalid("purpose_under", "%v", err)
		}
		q.Under = meant.Branches(purposes, root)
	}
	if s.Allowed != "" {
		allowed, err := strconv.ParseBool(s.Allowed)
		q.Allowed = &allowed
		if err != nil {
			return q, invalid("allowed", "allowed must be true or false")
		}
	}
	for _, name := range s.Kind {
		switch kind := policies.DecisionKind(strings.TrimSpace(name)); {
		case kind == "" || slices.Contains(q.Kinds, kind):
		case kind == "all":
			q.Kinds, q.NoGrants = slices.Clone(kinds), false
		case slices.Contains(kinds, kind):
			q.Kinds, q.NoGrants = append(q.Kinds, kind), false
		default:
			return q, invalid("kind", "kind must be all, or some of %v", kinds)
		}
	}
	q.Since, q.Until, err = s.Parse()
	return q, err
}

// Listing asks for one page of the decision log.
type Listing struct {
	Selection
	Order string `json:"-" query:"order" doc:"newest (the default) or oldest first."`
	service.Paging
}

// parsePaging returns the size of a page, and the number that it lies beyond, or 0.
func parsePaging(p service.Paging) (size int, beyond uint64, err error) {
	if p.Limit > service.MaxPageSize {
		return 0, 0, invalid("limit", "limit is at most %d", service.MaxPageSize)
	}
	beyond, err = strconv.ParseUint(cmp.Or(p.Cursor, "0"), 10, 63)
	if err != nil {
		return 0, 0, invalid("cursor", "cursor must be the next of an earlier page of this list")
	}
	return int(cmp.Or(p.Limit, service.DefaultPageSize)), beyond, nil
}

// List returns one page of the decision log.
func (t *Trail) List(ctx context.Context, l Listing) (service.Page[logged.Decision], error) {
	page := service.Page[logged.Decision]{Items: []logged.Decision{}}
	q, err := t.Query(l.Selection)
	size, beyond, badPage := parsePaging(l.Paging)
	err = cmp.Or(err, badPage)
	if err != nil {
		return page, err
	}
	q.Wanted = size + 1
	switch l.Order {
	case "", "newest", "desc":
		q.NewestFirst, q.Before = true, beyond
	case "oldest", "asc":
		q.After = max(q.After, beyond)
	default:
		return page, invalid("order", "order must be newest or oldest")
	}
	if beyond == 0 {
		t.catchUp(ctx, q.Skipped)
	}
	q.Hashes = isUnfiltered(&q)
	err = t.Scan(ctx, q, func(d *logged.Decision) bool {
		if len(page.Items) == size {
			page.Next = strconv.FormatUint(page.Items[size-1].Seq, 10)
			return false
		}
		page.Items = append(page.Items, *d)
		return true
	})
	return page, err
}

func isUnfiltered(q *logged.Query) bool { return q.Broad() && len(q.Kinds) == len(kinds) }

// catchUp lets a query see all that this node has decided. It does not wait long for a database that is behind.
func (t *Trail) catchUp(ctx context.Context, tell func(string)) {
	const patience = 2 * time.Second
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if t.Recorder.Flush(ctx) != nil && tell != nil {
		tell(fmt.Sprintf("The latest decisions are left out: %d bytes of them still wait for the database.",
			t.Recorder.Waiting()))
	}
}

// Scan calls visit for each row that q selects, until it returns false. visit must copy a row to keep it.
func (t *Trail) Scan(ctx context.Context, q logged.Query, visit func(*logged.Decision) bool) error {
	return t.unavailable(t.Decisions.Each(ctx, q, visit))
}

// settled returns q for all that has been recorded by now, and nothing later.
func (t *Trail) settled(ctx context.Context, q logged.Query) (logged.Query, error) {
	if err := t.Flush(ctx); err != nil {
		return q, err
	}
	extent, err := t.Store.Extent(ctx)
	q.Before = extent.Head.Seq + 1
	return q, t.unavailable(err)
}

// Follower reads rows as they are stored, by any node.
type Follower struct {
	trail *Trail
	query logged.Query
}

// Follow returns a Follower of the rows after s.After or, with fromNow, of those yet to come.
func (t *Trail) Follow(ctx context.Context, s Selection, fromNow bool) (*Follower, error) {
	q, err := t.Query(s)
	if err != nil {
		return nil, err
	}
	if fromNow {
		t.catchUp(ctx, nil) // so that earlier decisions do not pass for new ones
	}
	extent, err := t.Store.Extent(ctx)
	if fromNow {
		q.After = extent.Head.Seq
	}
	q.Hashes = isUnfiltered(&q)
	return &Follower{t, q}, t.unavailable(err)
}

// Poll waits a moment, calls visit for each new row, and reports whether to go
// on. While the database is away there are no new rows, and none is skipped.
func (f *Follower) Poll(ctx context.Context, visit func(*logged.Decision) bool) (more bool) {
	if !pause(ctx, followInterval, f.trail.running.Done()) || f.trail.running.Err() != nil {
		return false
	}
	extent, err := f.trail.Store.Extent(ctx)
	more = true
	if err == nil && extent.Head.Seq > f.query.After {
		f.query.Before = extent.Head.Seq + 1
		err = f.trail.Decisions.Each(ctx, f.query, func(d *logged.Decision) bool {
			f.query.After, more = d.Seq, visit(d)
			return more
		})
		if err == nil {
			f.query.After = extent.Head.Seq
		}
	}
	return more
}

func invalid(field, format string, args ...any) error {
	return policies.Refuse(policies.Invalid, format, args...).At(field)
}
