package policies

import (
	"cmp"
	"slices"

	"github.com/telos-mqtt/telos/policies/internal/pmap"
)

// Apply returns the snapshot that follows from changes, which Check has passed.
// It leaves s as it is, and costs the depth of each filter. A kind that does
// not bear on decisions only moves the revision.
func (s *Snapshot) Apply(revision uint64, changes ...Change) *Snapshot {
	next := *s
	next.revision = revision
	edit := pmap.NewEdit()
	for i := range changes {
		c, before := &changes[i], next.consentEpoch
		next.apply(edit, c, cmp.Or(c.Revision, revision))
		switch {
		case len(changes) > mostRecent:
			next.recent = nil // a bulk change is not worth following
		case c.Kind == Reserve, c.Kind == Unreserve, c.Kind == Withdraw, c.Kind == Lift:
			next.recent = next.recent.with(before, c.Filter)
		}
	}
	return &next
}

// Builder applies a long stream of changes, and copies nothing twice.
type Builder struct {
	next Snapshot
	edit pmap.Edit
}

// Builder returns a Builder that starts from s, and leaves s as it is.
func (s *Snapshot) Builder() *Builder { return &Builder{*s, pmap.NewEdit()} }

// Add applies c, which must have its Revision.
func (b *Builder) Add(c *Change) { b.next.apply(b.edit, c, c.Revision) }

// Snapshot returns what the changes so far have led to.
func (b *Builder) Snapshot(revision uint64) *Snapshot {
	b.edit = pmap.NewEdit()
	built := b.next
	built.revision, built.recent = revision, nil
	return &built
}

// WithSettings returns s with settings as they were stored, for loading.
func (s *Snapshot) WithSettings(settings Settings) *Snapshot {
	next := *s
	next.settings = settings
	next.changeAllTopics(pmap.NewEdit())
	return &next
}

func (s *Snapshot) apply(edit pmap.Edit, c *Change, revision uint64) {
	switch c.Kind {
	case Reserve, Unreserve, Withdraw, Lift:
		s.applyToFilter(edit, c, revision)
	case Import:
		s.applyBatch(edit, c.Batch, revision)
	case Presubscribe:
		s.setPresubscription(edit, c.Client, c.Filter, &Presubscription{
			c.Client, c.Filter, c.Purpose, c.Principal, revision,
		})
	case Unpresubscribe:
		s.setPresubscription(edit, c.Client, c.Filter, nil)
	case SetPolicy:
		s.policy, s.rightsEpoch = c.Policy, edit
		s.changeAllTopics(edit)
	case SetSetting:
		// With returns the settings unchanged along with an error.
		s.settings, _ = s.settings.With(c.Key, c.Value)
		s.changeAllTopics(edit)
	case PutPrincipal, DeletePrincipal:
		s.applyToPrincipal(edit, c, revision)
	case Clear:
		s.index, s.presubs = index{flat: s.index.flat}, pmap.Map[pmap.Map[*Presubscription]]{}
		s.counts, s.depth = Counts{Principals: s.counts.Principals}, 0
		s.changeAllTopics(edit)
	default:
	}
}

func (s *Snapshot) changeAllTopics(edit pmap.Edit) { s.recent, s.consentEpoch = nil, edit }

func (s *Snapshot) applyToFilter(edit pmap.Edit, c *Change, revision uint64) {
	was := entry{filter: c.Filter, expires: never}
	if old := s.index.get(c.Filter); old != nil {
		was = *old
	}
	e := was
	switch c.Kind {
	case Reserve:
		e.reserve(s.pool, c, revision)
	case Unreserve:
		e.terms, e.note, e.revision, e.expires = nil, "", 0, never
	default:
		e.withdrawal = was.withdrawal.after(c, revision)
	}
	s.counts.Reservations += count(e.terms) - count(was.terms)
	s.counts.Withdrawals += count(e.withdrawal) - count(was.withdrawal)
	s.depth = max(s.depth, levelCount(c.Filter))
	s.index.set(edit, e.filter, &e)
	s.consentEpoch = edit
}

// after returns what is withdrawn once c, a Withdraw or a Lift, is applied to w, which may be nil.
func (w *Withdrawal) after(c *Change, revision uint64) *Withdrawal {
	if c.Kind == Lift && len(c.Purposes) == 0 {
		return nil
	}
	var purposes []Purpose
	note := c.Note
	if w != nil {
		note = cmp.Or(note, w.Note)
		purposes = slices.DeleteFunc(slices.Clone(w.Purposes), func(p Purpose) bool {
			return slices.Contains(c.Purposes, p)
		})
	}
	if c.Kind == Withdraw {
		purposes = append(purposes, c.Purposes...)
	}
	if len(purposes) == 0 {
		return nil
	}
	return &Withdrawal{Filter: c.Filter, Purposes: purposes, Revision: revision, Note: note}
}

func (s *Snapshot) setPresubscription(edit pmap.Edit, client string, filter Filter, p *Presubscription) {
	byFilter, _ := s.presubs.Get(client)
	old, _ := byFilter.Get(string(filter))
	s.counts.Presubscriptions += count(p) - count(old)
	if p != nil {
		byFilter = byFilter.With(edit, string(filter), p)
	} else {
		byFilter = byFilter.Without(edit, string(filter))
	}
	if byFilter.Empty() {
		s.presubs = s.presubs.Without(edit, client)
	} else {
		s.presubs = s.presubs.With(edit, client, byFilter)
	}
}

func (s *Snapshot) applyToPrincipal(edit pmap.Edit, c *Change, revision uint64) {
	old, _ := s.principals.Get(c.Principal)
	s.counts.Principals -= count(old)
	s.rightsEpoch = edit
	if c.Kind == DeletePrincipal {
		s.principals = s.principals.Without(edit, c.Principal)
		return
	}
	p := &Principal{Name: c.Principal, Roles: append([]string{}, c.Roles...), Since: revision}
	if old != nil {
		p.Since = old.Since
	}
	s.principals = s.principals.With(edit, c.Principal, p)
	s.counts.Principals++
}

func count[T any](p *T) int {
	if p == nil {
		return 0
	}
	return 1
}
