package auditreport

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/audit"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// Limits of a report.
const (
	mostLines   = 200_000 // recipients and purposes together
	mostTopics  = 200     // of one purpose; also its filters
	mostConsent = 10_000
)

// Scope says what a report covers.
type Scope struct {
	Topics []policies.Filter `json:"-" query:"topic,filter" doc:"A topic filter; # unless given. Repeat it for several."`
	audit.Period
}

// Report says who received the data under some filters, for which purposes.
type Report struct {
	Title      string            `json:"title"`
	Topic      policies.Filter   `json:"topic" doc:"The first of topics."`
	Topics     []policies.Filter `json:"topics" doc:"The filters that it covers."`
	Warnings   []string          `json:"warnings" doc:"Topics that the filters narrowly miss."`
	Since      time.Time         `json:"since,omitzero"`
	Until      time.Time         `json:"until"`
	Generated  time.Time         `json:"generated"`
	Purposes   []*Use            `json:"purposes"`
	Consent    []ConsentChange   `json:"consent,omitzero" doc:"Access reports only. It starts at the beginning, since earlier consent bears on the period."`
	Erasures   []store.Erasure   `json:"erasures,omitzero" doc:"Access reports only."`
	Caveats    []string          `json:"caveats" doc:"What the report cannot know."`
	Gaps       []logged.Decision `json:"gaps"`
	Checkpoint audit.Checkpoint  `json:"checkpoint" doc:"The end of the logs that it was drawn from."`
}

// Use is what was done for one purpose under one legal basis.
type Use struct {
	Purpose     policies.Purpose `json:"purpose"`
	Description string           `json:"description"`
	LegalBasis  string           `json:"legal_basis" doc:"As the policy gave it at the time, for this purpose or the nearest on its path."`
	audit.Totals
	Topics       []string          `json:"topics" doc:"Those that were delivered."`
	MoreTopics   bool              `json:"more_topics"`
	Reserved     []policies.Filter `json:"reserved,omitempty" doc:"Processing reports only: the reservations that allow it at the end of the period."`
	MoreReserved bool              `json:"more_reserved,omitempty"`
	Recipients   []*Recipient      `json:"recipients"`

	byParty map[store.Party]*Recipient
}

// Recipient is a client that was sent messages for a purpose.
type Recipient struct {
	store.Party
	Count uint64    `json:"count"`
	First time.Time `json:"first"`
	Last  time.Time `json:"last"`
}

// ConsentChange is an entry of the change log that bears on the report's topics.
type ConsentChange struct {
	Revision     uint64    `json:"revision"`
	Time         time.Time `json:"time"`
	Author       string    `json:"author"`
	AuthorClient string    `json:"author_client,omitempty"`
	policies.Change
}

// Access draws up what Article 15 asks for: recipients by purpose, and the history of consent.
func Access(ctx context.Context, trail *audit.Trail, scope Scope) (*Report, error) {
	b, err := begin(ctx, trail, scope, "Recipients of personal data (GDPR Art. 15)")
	if err != nil {
		return nil, err
	}
	if err := b.addConsent(ctx); err != nil {
		return nil, err
	}
	erasures, err := trail.Store.Erasures(ctx, 0, math.MaxInt64, math.MaxInt32)
	b.Erasures = []store.Erasure{}
	for _, e := range slices.Backward(erasures) {
		if b.concerns(e.Filter) && !e.Time.After(b.Until) {
			e.Note = "" // an office's own remark, in a report that goes to the data subject
			b.Erasures = append(b.Erasures, e)
		}
	}
	return b.finish(), err
}

// Processing draws up what Article 30 asks for: purposes, legal bases, topics and recipients.
func Processing(ctx context.Context, trail *audit.Trail, scope Scope) (*Report, error) {
	b, err := begin(ctx, trail, scope, "Record of processing activities (GDPR Art. 30)")
	if err != nil {
		return nil, err
	}
	revision, err := trail.Ledger.RevisionAt(ctx, b.Until)
	if err != nil {
		return nil, err
	}
	snapshot, err := trail.Ledger.SnapshotAt(ctx, revision)
	if err != nil {
		return nil, err
	}
	for _, filter := range b.Topics {
		b.addReserved(snapshot, filter)
	}
	return b.finish(), nil
}

// builder draws up a Report.
type builder struct {
	Report
	trail  *audit.Trail
	eras   []era // oldest first
	uses   map[[2]string]*Use
	lines  int
	astray bool // some row reaches beyond the period
}

// era is the time of one policy.
type era struct {
	from      uint64
	hierarchy *policies.Hierarchy
}

func begin(ctx context.Context, trail *audit.Trail, scope Scope, title string) (b *builder, err error) {
	b = &builder{trail: trail, uses: map[[2]string]*Use{}, eras: []era{{0, &policies.Hierarchy{}}}}
	if b.Topics = scope.Topics; len(b.Topics) == 0 {
		b.Topics = []policies.Filter{"#"}
	}
	b.Title, b.Topic, b.Purposes = title, b.Topics[0], []*Use{}
	if b.Since, b.Until, err = scope.Parse(); err != nil {
		return nil, err
	}
	if b.Checkpoint, err = trail.Checkpoint(ctx); err != nil {
		return nil, err
	}
	if b.Generated = b.Checkpoint.Time; b.Until.IsZero() || b.Until.After(b.Generated) {
		b.Until = b.Generated
	}
	if b.Gaps, b.Caveats, err = trail.Blindness(ctx, b.Since, b.Until); err != nil {
		return nil, err
	}
	err = trail.Ledger.Entries(ctx, store.Query{Kind: policies.SetPolicy}, func(e store.Entry) bool {
		b.eras = append(b.eras, era{e.Revision, e.Record.Policy.Hierarchy})
		return true
	})
	if err != nil {
		return nil, err
	}
	err = trail.Scan(ctx, logged.Query{
		Topics: b.Topics, Kinds: []policies.DecisionKind{policies.DecidedDelivery}, Since: b.Since, Until: b.Until, Before: b.Checkpoint.Decisions.Seq + 1,
	}, b.add)
	if b.lines > mostLines {
		return nil, policies.Refuse(policies.Invalid, "the report would have more than %d lines; narrow its topic or its period", mostLines)
	}
	return b, err
}

// concerns reports whether filter shares a topic with the report.
func (b *builder) concerns(filter policies.Filter) bool {
	return slices.ContainsFunc(b.Topics, func(own policies.Filter) bool {
		_, shared := own.Intersect(filter)
		return shared
	})
}

// use returns the entry for a purpose as the policy of a revision declared it.
func (b *builder) use(purpose policies.Purpose, revision uint64) *Use {
	after, _ := slices.BinarySearchFunc(b.eras, revision+1, func(e era, revision uint64) int { return cmp.Compare(e.from, revision) })
	hierarchy, basis := b.eras[max(after, 1)-1].hierarchy, ""
	for p := purpose; p != "" && basis == ""; p = p.Parent() {
		declared, _ := hierarchy.Lookup(p)
		basis = declared.LegalBasis
	}
	key := [2]string{string(purpose), basis}
	u := b.uses[key]
	if u == nil {
		declared, _ := hierarchy.Lookup(purpose)
		u = &Use{
			Purpose: purpose, Description: declared.Description, LegalBasis: basis,
			Topics: []string{}, Recipients: []*Recipient{}, byParty: map[store.Party]*Recipient{},
		}
		b.uses[key], b.Purposes, b.lines = u, append(b.Purposes, u), b.lines+1
	}
	return u
}

func (b *builder) add(d *logged.Decision) bool {
	b.astray = b.astray || d.First.Before(b.Since) || d.Last.After(b.Until)
	for _, purpose := range d.Purposes() {
		u := b.use(purpose, d.Revision)
		if u.Add(d.Allowed, d.Count); !d.Allowed {
			continue
		}
		u.Topics = include(u.Topics, d.Topic, &u.MoreTopics)
		party := store.Party{Client: d.Client, Principal: d.Principal}
		r := u.byParty[party]
		if r == nil {
			r = &Recipient{Party: party, First: d.First}
			u.byParty[party], u.Recipients, b.lines = r, append(u.Recipients, r), b.lines+1
		}
		if r.Count += d.Count; d.First.Before(r.First) {
			r.First = d.First
		}
		if d.Last.After(r.Last) {
			r.Last = d.Last
		}
	}
	return b.lines <= mostLines
}

// include adds name to a sorted list, or notes that there is more than it has room for.
func include[S ~string](list []S, name S, more *bool) []S {
	switch at, known := slices.BinarySearch(list, name); {
	case known:
	case len(list) < mostTopics:
		return slices.Insert(list, at, name)
	default:
		*more = true
	}
	return list
}

func (b *builder) addConsent(ctx context.Context) error {
	b.Consent = []ConsentChange{}
	err := b.trail.Ledger.Entries(ctx, store.Query{}, func(e store.Entry) bool {
		if e.At.After(b.Until) {
			return false
		}
		switch e.Record.Kind {
		case policies.Reserve, policies.Unreserve, policies.Withdraw, policies.Lift:
			if !b.concerns(e.Record.Filter) {
				return true
			}
		case policies.Clear:
		default:
			return true
		}
		b.Consent = append(b.Consent, ConsentChange{e.Revision, e.At, e.Author, e.Client, e.Record.Change})
		return len(b.Consent) <= mostConsent
	})
	if len(b.Consent) > mostConsent {
		b.Consent = b.Consent[:mostConsent]
		b.Caveats = append(b.Caveats, fmt.Sprintf("The history of consent stops after %d changes. A narrower topic shows the rest.", mostConsent))
	}
	return err
}

// addReserved lists under each purpose the reservations that allow it, whether or not
// anything was delivered, unless it is withdrawn or prohibited on all their topics.
func (b *builder) addReserved(s *policies.Snapshot, filter policies.Filter) {
	// A purpose that is closed only as a prohibited one's ancestor is still open below.
	settings := s.Settings()
	settings.ProhibitAncestors = false
	s = s.WithSettings(settings)
	for r := range s.Overlapping(filter) {
		if !r.ExpiresAt.IsZero() && !b.Until.Before(r.ExpiresAt) {
			continue
		}
		part, _ := r.Filter.Intersect(filter)
		for _, purpose := range r.Allow {
			if _, open := s.AnyAllowed(part, purpose, b.Until); open {
				u := b.use(purpose, s.Revision())
				u.Reserved = include(u.Reserved, r.Filter, &u.MoreReserved)
			}
		}
	}
}

func (b *builder) finish() *Report {
	if b.astray {
		b.Caveats = append(b.Caveats, "Some runs of equal deliveries reach beyond the period, and are counted whole.")
	}
	slices.SortFunc(b.Purposes, func(x, y *Use) int {
		return cmp.Or(cmp.Compare(x.Purpose, y.Purpose), cmp.Compare(x.LegalBasis, y.LegalBasis))
	})
	for _, u := range b.Purposes {
		slices.SortFunc(u.Recipients, func(x, y *Recipient) int {
			return cmp.Or(cmp.Compare(x.Client, y.Client), cmp.Compare(x.Principal, y.Principal))
		})
	}
	return &b.Report
}
