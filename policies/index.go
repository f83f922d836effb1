package policies

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/policies/internal/pmap"
	"github.com/telos-mqtt/telos/policies/internal/trie"
)

// never is the expiry, in Unix microseconds, of what does not expire.
const never = math.MaxInt64

// entry is all that is held for one filter. There may be millions, so it is
// kept to 64 bytes and shares its Terms.
type entry struct {
	filter     Filter
	note       string
	terms      *sharedTerms // nil if the filter has only a withdrawal
	withdrawal *Withdrawal
	expires    int64
	revision   uint64 // read it with reservedAt
}

// sharedTerms are the Terms of many entries.
type sharedTerms struct {
	Terms
	revision *atomic.Uint64 // of the Batch that the entries came in, if they did
}

func (e *entry) reserve(pool *termsPool, c *Change, revision uint64) {
	e.terms, e.note, e.revision, e.expires = pool.share(c.Allow, c.Prohibit), c.Note, revision, never
	if !c.ExpiresAt.IsZero() {
		e.expires = c.ExpiresAt.UnixMicro()
	}
}

// reserved returns how many reservations e, which may be nil, holds.
func (e *entry) reserved() int {
	if e == nil {
		return 0
	}
	return count(e.terms)
}

// reservedAt returns the revision of e's reservation, or 0 if it has none.
func (e *entry) reservedAt() uint64 {
	switch {
	case e == nil || e.terms == nil:
		return 0
	case e.terms.revision != nil:
		return e.terms.revision.Load()
	}
	return e.revision
}

func (e *entry) reservation() Reservation {
	r := Reservation{Filter: e.filter, Terms: e.terms.Terms, Note: e.note, Revision: e.reservedAt()}
	if e.expires != never {
		r.ExpiresAt = time.UnixMicro(e.expires).UTC()
	}
	return r
}

// index finds entries by filter, in a topic tree or, as the plain reference
// that the tree is tested against, by trying every one.
type index struct {
	flat bool
	tree trie.Tree[entry]
	list pmap.Map[*entry]
}

func (x *index) get(filter Filter) *entry {
	if x.flat {
		e, _ := x.list.Get(string(filter))
		return e
	}
	return x.tree.Get(string(filter))
}

// set stores e under filter, or removes the filter if e is nil or holds nothing.
func (x *index) set(edit pmap.Edit, filter Filter, e *entry) {
	if e != nil && e.terms == nil && e.withdrawal == nil {
		e = nil
	}
	switch {
	case !x.flat:
		x.tree = x.tree.With(edit, string(filter), e)
	case e == nil:
		x.list = x.list.Without(edit, string(filter))
	default:
		x.list = x.list.With(edit, string(filter), e)
	}
}

// diff yields the entries of each filter that differs in other, until yield returns false.
func (x *index) diff(other *index, yield func(here, there *entry) bool) bool {
	if x.flat {
		return pmap.Diff(x.list, other.list, yield)
	}
	return trie.Diff(x.tree, other.tree, yield)
}

func (x *index) match(topic string, found []*entry) []*entry {
	if x.flat {
		return append(found, x.scan(topic)...)
	}
	return x.tree.Match(topic, found)
}

func (x *index) scan(topic string) (found []*entry) {
	for _, e := range x.list.All {
		if e.filter.Matches(topic) {
			found = append(found, e)
		}
	}
	return found
}

// candidates yields at least the entries that share a topic with filter; for "#", all.
func (x *index) candidates(filter Filter, yield func(*entry) bool) {
	if x.flat {
		x.list.All(func(_ string, e *entry) bool { return yield(e) })
		return
	}
	x.tree.Overlap(string(filter), yield)
}

// overlap yields each entry that shares a topic with filter, and what they share.
func (x *index) overlap(filter Filter) func(func(*entry, Filter) bool) {
	return func(yield func(*entry, Filter) bool) {
		x.candidates(filter, func(e *entry) bool {
			both, ok := filter.Intersect(e.filter)
			return !ok || yield(e, both)
		})
	}
}

// termsPool lets reservations with equal lists share them: a fleet has many
// filters and few kinds of consent. If the pool forgets a list, it is merely stored twice.
type termsPool struct {
	revision *atomic.Uint64 // as in sharedTerms

	mu    sync.Mutex // guards known
	known map[string]*sharedTerms
}

func (p *termsPool) share(allow, prohibit []Purpose) *sharedTerms {
	const most = 4096
	key := make([]byte, 0, 256)
	for _, list := range [...][]Purpose{allow, prohibit} {
		for _, purpose := range list {
			key = append(append(key, purpose...), ',')
		}
		key = append(key, '|')
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	t := p.known[string(key)]
	if t == nil {
		if p.known == nil || len(p.known) >= most {
			p.known = map[string]*sharedTerms{}
		}
		t = &sharedTerms{Terms{append([]Purpose{}, allow...), append([]Purpose{}, prohibit...)}, p.revision}
		p.known[string(key)] = t
	}
	return t
}
