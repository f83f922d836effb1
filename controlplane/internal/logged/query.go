package logged

import (
	"math"
	"slices"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// Query selects rows of the decision log. Its zero value selects all, oldest first.
type Query struct {
	Topics                          []policies.Filter // rows under any of these
	Client, Principal, Node, Reason string
	Purpose                         policies.Purpose
	Under                           []policies.Purpose // rows with one of these purposes, or one that extends its path
	Except                          policies.Purpose   // leaves out the rows that Purpose would select
	Allowed                         *bool
	Kinds                           []policies.DecisionKind
	// NoGrants leaves out allowed rows that are not deliveries.
	NoGrants     bool
	Since, Until time.Time // rows that overlap this period
	After        uint64    // rows in (After, Before); Before 0 sets no end
	Before       uint64
	NewestFirst  bool
	// Wanted is about how many rows the caller will take, or 0 for all.
	Wanted int
	// Hashes gives each row its own hash, which means reading its neighbours too. Without it, it has its batch's.
	// So it has in a large part, if the query is not Broad.
	Hashes bool
	// Skipped, if set, is told in a sentence of each damaged part whose rows are left out.
	Skipped func(string)
}

// Broad reports whether q names no topic, client, purpose or the like, and so selects most rows of its period.
func (q *Query) Broad() bool {
	return len(q.Topics) == 0 && len(q.Under) == 0 && q.Allowed == nil &&
		q.Client+q.Principal+q.Node+q.Reason+string(q.Purpose+q.Except) == "" &&
		(len(q.Kinds) == 0 || slices.Contains(q.Kinds, policies.DecidedDelivery))
}

// KeepsShape reports whether q selects some rows of shape s.
func (q *Query) KeepsShape(s *Shape) bool {
	differs := func(want, have string) bool { return want != "" && want != have }
	switch {
	case differs(q.Client, s.Client), differs(q.Principal, s.Principal), differs(q.Node, s.Node),
		differs(q.Reason, string(s.Reason)), q.Allowed != nil && *q.Allowed != s.Allowed,
		len(q.Kinds) > 0 && !slices.Contains(q.Kinds, s.Kind),
		q.NoGrants && s.Allowed && s.Kind != policies.DecidedDelivery:
		return false
	case q.Purpose == "" && q.Except == "" && len(q.Under) == 0:
		return true
	}
	purposes := s.Purposes()
	return (q.Purpose == "" || slices.Contains(purposes, q.Purpose)) &&
		(q.Except == "" || !slices.Contains(purposes, q.Except)) &&
		(len(q.Under) == 0 || slices.ContainsFunc(purposes, q.Covers))
}

// Covers reports whether p is one of q.Under, or extends the path of one.
func (q *Query) Covers(p policies.Purpose) bool {
	return slices.ContainsFunc(q.Under, func(root policies.Purpose) bool {
		rest, extends := strings.CutPrefix(string(p), string(root))
		return extends && (rest == "" || rest[0] == '/')
	})
}

// Keeps reports whether q selects d.
func (q *Query) Keeps(d *Decision) bool {
	m := q.Matcher()
	return q.KeepsShape(new(ShapeOf(d))) && m.KeepsTopic([]byte(d.Topic)) && m.KeepsSeq(d.Seq) &&
		m.Overlaps(d.First.UnixMicro(), d.Last.UnixMicro())
}

// Matcher is a Query made ready for many rows.
type Matcher struct {
	*Query
	since, until int64
	before       uint64
	prefixes     []string // every selected topic begins with one of these; nil if any may be selected
}

// Matcher returns one for q, which must not change while it is in use.
func (q *Query) Matcher() *Matcher {
	m := &Matcher{Query: q, since: math.MinInt64, until: math.MaxInt64, before: math.MaxUint64}
	if !q.Since.IsZero() {
		m.since = q.Since.UnixMicro()
	}
	if !q.Until.IsZero() {
		m.until = q.Until.UnixMicro()
	}
	if q.Before != 0 {
		m.before = q.Before
	}
	for _, filter := range q.Topics {
		prefix := string(filter)
		if wild := strings.IndexAny(prefix, "+#"); wild >= 0 {
			prefix = prefix[:wild]
		}
		m.prefixes = append(m.prefixes, prefix)
	}
	return m
}

// KeepsSeq reports whether seq lies between After and Before.
func (m *Matcher) KeepsSeq(seq uint64) bool { return m.After < seq && seq < m.before }

// KeepsSeqs reports whether some of the places from first to last lie between After and Before.
func (m *Matcher) KeepsSeqs(first, last uint64) bool { return m.After < last && first < m.before }

// Overlaps reports whether a span of Unix microseconds meets the period.
func (m *Matcher) Overlaps(first, last int64) bool { return m.since <= last && first <= m.until }

// Encloses reports whether a span of Unix microseconds lies within the period.
func (m *Matcher) Encloses(first, last int64) bool { return m.since <= first && last <= m.until }

// KeepsTopic reports whether rows on topic may be selected.
func (m *Matcher) KeepsTopic(topic []byte) bool {
	if len(m.Topics) == 0 {
		return true
	}
	text := borrow(topic)
	for i, filter := range m.Topics {
		// "a/#" matches "a" too, so the last byte of the prefix need not be there.
		stem := m.prefixes[i][:max(len(m.prefixes[i])-1, 0)]
		if text != "" && strings.HasPrefix(text, stem) && filter.Matches(text) {
			return true
		}
	}
	return false
}

// KeepsTopics reports whether some topic from least to most, in the order of bytes, may be selected.
func (m *Matcher) KeepsTopics(least, most []byte) bool {
	from, to := borrow(least), borrow(most)
	for i, prefix := range m.prefixes {
		name := prefix
		if len(prefix) < len(m.Topics[i]) {
			name = strings.TrimSuffix(prefix, "/")
			if prefix <= to && (from <= prefix || strings.HasPrefix(from, prefix)) {
				return true
			}
		}
		if from <= name && name <= to {
			return true
		}
	}
	return m.prefixes == nil
}

// KeptShapes extends kept to say of each of shapes whether it is selected.
func (m *Matcher) KeptShapes(kept []bool, shapes []Shape) []bool {
	for i := len(kept); i < len(shapes); i++ {
		kept = append(kept, m.KeepsShape(&shapes[i]))
	}
	return kept
}

// Narrow removes from t the rows that are not selected. kept is from KeptShapes.
func (m *Matcher) Narrow(t *Table, kept []bool) {
	n := 0
	for i := range t.Rows {
		r := &t.Rows[i]
		if kept[r.Shape] && m.KeepsSeq(r.Seq) && m.Overlaps(r.First, r.Last) && m.KeepsTopic(t.Topic(r)) {
			t.Rows[n] = *r
			n++
		}
	}
	t.Rows = t.Rows[:n]
}
