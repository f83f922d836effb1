package auditreport

import (
	"context"
	"slices"
	"sort"

	"github.com/telos-mqtt/telos/controlplane/internal/audit"
	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/meant"
	"github.com/telos-mqtt/telos/controlplane/internal/service"
	"github.com/telos-mqtt/telos/controlplane/internal/spill"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// usage is an access or processing report.
type usage struct {
	Heading
	*draft
	isAccess bool
	policies []policyFrom // oldest first
	astray   bool         // some row reaches beyond the period

	// The keys of these begin with a purpose and its legal basis.
	uses       *spill.Sorter // First is the oldest of policies that it was used under
	recipients *spill.Sorter // then client and principal
	topics     *spill.Sorter // then the topic
	reserved   *spill.Sorter // then the filter

	erasures *spill.Sorter // of store.Erasure
}

// policyFrom is the purposes as they were declared from a revision on.
type policyFrom struct {
	revision uint64
	*policies.Hierarchy
}

// Access draws up what Article 15 asks for: recipients by purpose, and the history of consent.
func Access(ctx context.Context, trail *audit.Trail, scope Scope) (Document, error) {
	return drawUp(ctx, trail, scope, "Recipients of personal data (GDPR Art. 15)", (*usage).addHistory)
}

// Processing draws up what Article 30 asks for: purposes, legal bases, topics and recipients.
func Processing(ctx context.Context, trail *audit.Trail, scope Scope) (Document, error) {
	return drawUp(ctx, trail, scope, "Record of processing activities (GDPR Art. 30)", (*usage).addReservations)
}

func drawUp(
	ctx context.Context, trail *audit.Trail, scope Scope, title string, addOwn func(*usage, context.Context) error,
) (_ Document, err error) {
	u := &usage{Heading: Heading{Title: title, Topics: scope.Topics}}
	if len(u.Topics) == 0 {
		u.Topics = []policies.Filter{"#"}
	}
	u.Since, u.Until, err = scope.Parse()
	if err != nil {
		return nil, err
	}
	u.draft, err = newDraft(ctx, trail)
	if err != nil {
		return nil, err
	}
	u.Topic, u.Generated = u.Topics[0], u.Checkpoint.Time
	if u.Until.IsZero() || u.Until.After(u.Generated) {
		u.Until = u.Generated
	}
	u.uses, u.recipients, u.topics = u.newSorter(), u.newSorter(), u.newSorter()
	u.reserved, u.erasures = u.newSorter(), u.newSorter()
	for _, step := range []func(*usage, context.Context) error{
		(*usage).loadPolicies, (*usage).addDeliveries, addOwn, (*usage).addDoubts,
	} {
		if err == nil {
			err = step(u, ctx)
		}
	}
	return u, u.finish(err)
}

func (u *usage) Outcome() Outcome {
	if u.Complete {
		return Complete
	}
	return Incomplete
}

func (u *usage) Alerts() []string { return u.Warnings }

func (u *usage) loadPolicies(ctx context.Context) error {
	u.policies = []policyFrom{{0, &policies.Hierarchy{}}}
	return u.trail.Ledger.Entries(ctx, store.Query{Kind: policies.SetPolicy}, func(e store.Entry) bool {
		u.policies = append(u.policies, policyFrom{e.Revision, e.Record.Policy.Hierarchy})
		return true
	})
}

// policyAt returns the place in u.policies of the one in force at a revision.
func (u *usage) policyAt(revision uint64) int {
	return sort.Search(len(u.policies), func(i int) bool { return u.policies[i].revision > revision }) - 1
}

// use counts t for a purpose as a policy declared it, and returns its legal basis.
func (u *usage) use(purpose policies.Purpose, policy int, t spill.Tally) (basis string) {
	for p := purpose; p != "" && basis == ""; p = p.Parent() {
		declared, _ := u.policies[policy].Lookup(p)
		basis = logged.Storable(declared.LegalBasis)
	}
	t.First = int64(policy)
	u.count(u.uses, t, string(purpose), basis)
	return basis
}

func (u *usage) addDeliveries(ctx context.Context) error {
	q := logged.Query{Topics: u.Topics, Since: u.Since, Until: u.Until}
	period := q.Matcher()
	return u.scanDeliveries(ctx, q, func(table *logged.Table) {
		// A fleet's rows come in long runs that differ only in their topics and times.
		for rows := table.Rows; len(rows) > 0; {
			shape, policy := &table.Shapes[rows[0].Shape], u.policyAt(rows[0].Revision)
			sum, n := tallyOf(shape.Allowed, &rows[0]), 1
			for ; n < len(rows) && rows[n].Shape == rows[0].Shape && u.policyAt(rows[n].Revision) == policy; n++ {
				sum.Add(tallyOf(shape.Allowed, &rows[n]))
			}
			u.astray = u.astray || !period.Encloses(sum.First, sum.Last)
			for _, purpose := range shape.Purposes() {
				basis := u.use(purpose, policy, sum)
				if !shape.Allowed {
					continue
				}
				u.count(u.recipients, sum, string(purpose), basis, shape.Client, shape.Principal)
				for i := range n {
					u.count(u.topics, spill.Tally{}, string(purpose), basis, string(table.Topic(&rows[i])))
				}
			}
			rows = rows[n:]
		}
	})
}

// addHistory lists the changes of consent and the erasures.
func (u *usage) addHistory(ctx context.Context) error {
	const erasuresAtOnce = 1000
	u.isAccess = true
	for _, filter := range u.Topics {
		err := u.trail.Ledger.ConsentChanges(ctx, filter, u.Checkpoint.Changes.Seq, func(e store.Entry) {
			if !e.At.After(u.Until) {
				u.addConsent(&e)
			}
		})
		if err != nil {
			return err
		}
	}
	for paging := (service.Paging{Limit: erasuresAtOnce}); ; {
		page, err := u.trail.Erasures(ctx, paging)
		for _, e := range page.Items {
			if u.concerns(e.Filter) && !e.Time.After(u.Until) {
				e.Note = "" // an office's own remark, in a report that goes to the data subject
				u.keep(u.erasures, e.ID, 0, e)
			}
		}
		if err != nil || page.Next == "" {
			return err
		}
		paging.Cursor = page.Next
	}
}

// concerns reports whether filter shares a topic with the report.
func (u *usage) concerns(filter policies.Filter) bool {
	return slices.ContainsFunc(u.Topics, func(own policies.Filter) bool {
		_, shared := own.Intersect(filter)
		return shared
	})
}

func (u *usage) addReservations(ctx context.Context) error {
	revision, err := u.trail.Ledger.RevisionAt(ctx, u.Until)
	if err != nil {
		return err
	}
	for _, filter := range u.Topics {
		snapshot, err := u.trail.Ledger.SnapshotOf(ctx, revision, ledger.Concern{Topics: filter})
		if err != nil {
			return err
		}
		u.addReserved(snapshot, filter)
	}
	return nil
}

// addReserved lists under each purpose the reservations that allow it, whether or not
// anything was delivered, unless it is withdrawn or prohibited on all their topics.
func (u *usage) addReserved(s *policies.Snapshot, filter policies.Filter) {
	// A purpose that is closed only as a prohibited one's ancestor is still open below.
	settings := s.Settings()
	settings.ProhibitAncestors = false
	s = s.WithSettings(settings)
	for r := range s.Overlapping(filter) {
		if !r.ExpiresAt.IsZero() && !u.Until.Before(r.ExpiresAt) {
			continue
		}
		part, _ := r.Filter.Intersect(filter)
		for _, purpose := range r.Allow {
			_, open := s.AnyAllowed(part, purpose, u.Until)
			if open {
				basis := u.use(purpose, u.policyAt(s.Revision()), spill.Tally{})
				u.count(u.reserved, spill.Tally{}, string(purpose), basis, string(r.Filter))
			}
		}
	}
}

// addDoubts comes last, so that it knows of rows that were found damaged or pruned meanwhile.
func (u *usage) addDoubts(ctx context.Context) error {
	_, caveats, err := u.trail.Blindness(ctx, u.Since, u.Until)
	if err != nil {
		return err
	}
	for _, unheard := range u.coverage.Unheard {
		if !slices.Contains(caveats, unheard) {
			caveats = append(caveats, unheard)
		}
	}
	if u.astray {
		caveats = append(caveats, "Some runs of equal deliveries reach beyond the period, and are counted whole.")
	}
	err = u.addGaps(ctx, u.Since, u.Until, func(*logged.Decision) {})
	q := logged.Query{Topics: u.Topics, Since: u.Since, Until: u.Until}
	missed := meant.Query(ctx, u.trail.Ledger.State().Snapshot, u.trail, q)
	u.Caveats, u.Warnings = caveats, append(append([]string{}, u.skipped...), missed...)
	return err
}

// listedUse is a Use whose lists must be read before the next one.
type listedUse struct {
	UseHeading
	Topics, Reserved list[string]
	Recipients       list[Recipient]
}

// Purposes returns the uses, sorted.
func (u *usage) Purposes() list[listedUse] {
	name := func(names []string, _ spill.Tally) string { return names[0] }
	recipient := func(names []string, t spill.Tally) Recipient {
		return Recipient{store.Party{Client: names[0], Principal: names[1]}, t.Allowed, micros(t.First), micros(t.Last)}
	}
	return counted(u.uses, "", func(names []string, t spill.Tally) listedUse {
		purpose, prefix := policies.Purpose(names[0]), names[0]+"\x00"+names[1]+"\x00"
		declared, _ := u.policies[t.First].Lookup(purpose)
		return listedUse{
			UseHeading: UseHeading{
				Purpose: purpose, Description: declared.Description, LegalBasis: names[1],
				Totals: audit.Totals{Delivered: t.Allowed, Denied: t.Denied},
			},
			Topics: counted(u.topics, prefix, name), Reserved: counted(u.reserved, prefix, name),
			Recipients: counted(u.recipients, prefix, recipient),
		}
	})
}

// Erasures returns those that touch the report's topics, oldest first.
func (u *usage) Erasures() list[store.Erasure] { return kept[store.Erasure](u.draft, u.erasures) }
