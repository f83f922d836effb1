package audit

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/archive"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/service"
	"github.com/telos-mqtt/telos/controlplane/internal/sums"
	"github.com/telos-mqtt/telos/policies"
)

// motley is a log with rows in every place where they can be. Each row has a revision of its own to be known by.
type motley struct {
	*fixture
	random *rand.Rand
	given  []policies.Decision
}

func (m *motley) level() string {
	long := strings.Repeat("é", 130)
	levels := []string{"a", "A", "a-b", "a%", "_", "!", "", "$x", long, long + "2"}
	return levels[m.random.IntN(len(levels))]
}

func newMotley(f *fixture) *motley {
	m, start := &motley{fixture: f, random: rand.New(rand.NewPCG(1, 2))}, time.Now().Add(-time.Hour).
		Truncate(time.Second)
	rows := func(count int) []policies.Decision {
		for range count {
			i := len(m.given)
			d := delivery("x"+m.level(), start.Add(time.Duration(i)*time.Millisecond))
			if m.random.IntN(8) > 0 {
				d.Topic = m.level() + "/" + m.level()
			}
			d.Client, d.Purpose = fmt.Sprint("c", m.random.IntN(3)), policies.Purpose(fmt.Sprint("p", m.random.IntN(4)))
			d.Allowed, d.Revision, d.Count = i%3 > 0, uint64(i), uint64(1+i%2)
			m.given = append(m.given, d)
		}
		return m.given[len(m.given)-count:]
	}
	seal := func(batches ...int) {
		for _, count := range batches {
			f.log(rows(count)...)
		}
		_, err := f.Seal(f.tb.Context())
		f.must(err)
	}
	f.logAsReleased(rows(9000)...) // two blocks
	seal(5000, 3, 9000, 700)
	var err error
	f.Decisions.Archive, err = archive.Open(f.tb.TempDir())
	f.must(err)
	seal()
	archived := f.Decisions.Archive
	f.Decisions.Archive = nil
	seal(40, 4500)
	f.log(rows(4200)...)
	f.log(rows(20)...)
	f.Decisions.Archive = archived
	return m
}

// pages returns the rows on all pages of l, oldest first.
func (f *fixture) pages(l Listing) (rows []logged.Decision) {
	for more := true; more; more = l.Cursor != "" {
		page, err := f.List(f.tb.Context(), l)
		f.must(err)
		rows, l.Cursor = append(rows, page.Items...), page.Next
	}
	if l.Order == "newest" {
		slices.Reverse(rows)
	}
	return rows
}

// selection returns a random one, with a naive way to tell what it selects.
func (m *motley) selection() (s Selection, selects func(policies.Decision) bool) {
	for range m.random.IntN(4) {
		a, b := m.level(), m.level()
		filters := []string{a + "/#", "x" + a + "/#", "+/" + b, a + "/+", a + "/" + b, "a/" + b}
		s.Topics = append(s.Topics, policies.Filter(filters[m.random.IntN(len(filters))]))
	}
	if s.Topics == nil || m.random.IntN(4) == 0 {
		s.Purpose, s.Allowed = "p3", "true"
	}
	if m.random.IntN(3) == 0 {
		s.Client = fmt.Sprint("c", m.random.IntN(4))
	}
	since := m.given[m.random.IntN(2)*m.random.IntN(len(m.given))].First
	s.Since = since.Format(time.RFC3339Nano)
	return s, func(d policies.Decision) bool {
		matches := func(f policies.Filter) bool { return f.Matches(d.Topic) }
		return (s.Topics == nil || slices.ContainsFunc(s.Topics, matches)) &&
			(s.Client == "" || s.Client == d.Client) &&
			(s.Purpose == "" || d.Purpose == "p3" && d.Allowed) && !d.Last.Before(since)
	}
}

func TestEveryWayOfReadingAgreesWithWhatWasRecorded(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, open func(testing.TB) *fixture) {
		m := newMotley(open(t))
		all := m.checkExport(t)
		m.checkSearches(t, all)
		m.checkSummaries(t)
		if v := m.verify(nil); !v.OK || v.Decisions != uint64(len(all)) || v.Signed.Seq != v.Decisions {
			t.Errorf("%+v", v)
		}
	})
}

// checkExport holds an unfiltered export, and unfiltered pages, to the formula of the manual.
func (m *motley) checkExport(t *testing.T) (all []logged.Decision) {
	previous := ""
	m.must(m.Export(t.Context(), Selection{Kind: []string{"all"}}, func(e Event) bool {
		d, given := *e.Custom, m.given[e.Custom.Revision]
		if d.Seq != uint64(len(all)+1) || d.Hash != logged.Digest(&d, previous) || d.Topic != given.Topic ||
			d.Client != given.Client ||
			d.Verdict != given.Verdict || d.Count != given.Count || !d.First.Equal(given.First) ||
			!d.Last.Equal(given.Last) {
			t.Fatalf("after %d rows comes %+v, which was given as %+v", len(all), d, given)
		}
		all, previous = append(all, d), d.Hash
		return true
	}))
	if len(all) != len(m.given) {
		t.Fatalf("%d rows of %d are exported", len(all), len(m.given))
	}
	for _, order := range []string{"newest", "oldest"} {
		got := m.pages(Listing{
			Selection: Selection{Kind: []string{"all"}}, Order: order, Paging: service.Paging{Limit: 7001},
		})
		if !slices.EqualFunc(got, all, func(a, b logged.Decision) bool { return a.Seq == b.Seq && a.Hash == b.Hash }) {
			t.Errorf("pages, %s first, have other rows or hashes than the export", order)
		}
	}
	return all
}

func (m *motley) checkSearches(t *testing.T, all []logged.Decision) {
	for range 30 {
		s, selects := m.selection()
		l := Listing{
			s, []string{"newest", "oldest"}[m.random.IntN(2)], service.Paging{Limit: uint64(300 + m.random.IntN(900))},
		}
		want := slices.DeleteFunc(slices.Clone(all), func(d logged.Decision) bool {
			return !selects(m.given[d.Revision])
		})
		same := func(a, b logged.Decision) bool {
			return a.Seq == b.Seq && a.Revision == b.Revision && a.Topic == b.Topic
		}
		if got := m.pages(l); !slices.EqualFunc(got, want, same) {
			t.Errorf("%+v gives %d rows, want %d", l, len(got), len(want))
		}
	}
}

func (m *motley) checkSummaries(t *testing.T) {
	start := m.given[0].First
	for i := range 12 {
		var (
			s       Selection
			selects func(policies.Decision) bool
		)
		if i%3 == 2 {
			s, selects = m.selection()
		} else {
			// Whole seconds, which the sums can answer, and times in between.
			since := start.Add(time.Duration(m.random.IntN(20))*time.Second + time.Duration(i%3)*1234*time.Microsecond)
			s.Since, selects = since.Format(time.RFC3339Nano), func(d policies.Decision) bool {
				return !d.First.Before(since)
			}
		}
		s.Until = start.Add(time.Minute).Format(time.RFC3339)
		summary, err := m.Summarize(t.Context(), SummaryQuery{Selection: s, Buckets: 10})
		m.must(err)
		total, flows := Totals{}, map[sums.Route]Totals{}
		for _, d := range m.given {
			if selects(d) {
				route := sums.Route{Topic: d.Topic, Purpose: d.Purpose, Client: d.Client}.At(1)
				flow := flows[route]
				flow.Add(d.Allowed, d.Count)
				flows[route] = flow
				total.Add(d.Allowed, d.Count)
			}
		}
		wrong := func(f *Flow) bool { return f.Totals != flows[sums.Route(f.Route)] }
		if summary.Totals != total || summary.Truncated || len(summary.Flows) != min(len(flows), mostFlowsShown) ||
			slices.ContainsFunc(summary.Flows, wrong) {
			t.Errorf("%+v gives %+v in %d flows, want %+v in %d", s, summary.Totals, len(summary.Flows),
				total, len(flows))
		}
	}
}
