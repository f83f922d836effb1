package store

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/policies"
)

func car(i int) policies.Filter { return policies.Filter(fmt.Sprintf("cars/%03d/#", i)) }

func cars(from, to int) (filters []policies.Filter) {
	for i := from; i < to; i++ {
		filters = append(filters, car(i))
	}
	return filters
}

func (l *changeLog) stage(filters []policies.Filter, except ...policies.Filter) Record {
	l.t.Helper()
	var rows []*policies.Reservation
	for _, f := range slices.Backward(filters) {
		rows = append(rows, &policies.Reservation{Filter: f})
	}
	staged, err := l.Stage(l.t.Context(), rand.Text(), "run", rows)
	noError(l.t, err)
	staged.Except = except
	empty, err := l.snapshot.NewBatch(func(func(*policies.Change)) error { return nil })
	noError(l.t, err)
	return Record{Change: policies.Change{Kind: policies.Import, Batch: empty}, Import: &staged}
}

func (l *changeLog) settle() {
	l.t.Helper()
	for settler, more := l.NewSettler(), true; more; {
		var err error
		more, err = settler.Step(l.t.Context())
		noError(l.t, err)
	}
}

func (l *changeLog) revisions(kind StateKind) map[policies.Filter]uint64 {
	found := map[policies.Filter]uint64{}
	noError(l.t, l.State(l.t.Context(), kind, func(r Record) { found[r.Filter] = r.Revision }))
	return found
}

func TestAnImportReadsLikeItsRowsInEveryQuery(t *testing.T) {
	l := newChangeLog(t)
	long := policies.Filter(strings.Repeat("x", 600))
	l.add(l.stage(cars(0, 600), car(1), car(599)))
	l.add(change(policies.Withdraw, car(256), "ads"), change(policies.Reserve, car(256)))
	l.stage(cars(0, 5)) // never committed
	l.add(l.stage(append(cars(255, 258), long)))
	l.add(l.stage(cars(0, 1)))
	l.add(change(policies.Reserve, "z"))
	for _, c := range []struct {
		query Query
		want  string
	}{
		{Query{Limit: 3}, "1.0 1.2 1.3"},
		{Query{Beyond: Position{1, 597}}, "1.598 2.0 2.1 3.0 3.1 3.2 3.3 4.0 5.0"},
		{Query{Beyond: Position{1, 254}, Limit: 3}, "1.255 1.256 1.257"},
		{Query{Beyond: Position{1, 257}, Limit: 3, NewestFirst: true}, "1.256 1.255 1.254"},
		{Query{Beyond: Position{3, 1}, Limit: 4, NewestFirst: true}, "3.0 2.1 2.0 1.598"},
		{Query{Beyond: Position{1, 0}, NewestFirst: true}, ""},
		{Query{Since: 1, Until: 3, Kind: policies.Reserve}, "2.1 3.0 3.1 3.2 3.3"},
		{Query{Kind: policies.Withdraw}, "2.0"},
		{Query{Filter: car(256)}, "1.256 2.0 2.1 3.2"},
		{Query{Filter: car(255), NewestFirst: true}, "3.1 1.255"},
		{Query{Filter: car(1)}, ""},
		{Query{Filter: long}, "3.0"},
	} {
		if got := l.positions(c.query); got != c.want {
			t.Errorf("%.40v: got %q, want %q", c.query, got, c.want)
		}
	}

	var lines Unpacker
	var unpacked []string
	noError(t, l.AllChanges(t.Context(), l.head.Revision, func(e *Entry, findable bool) {
		line := *e
		counts, err := lines.Unpack(&line)
		if err != nil || !findable {
			t.Errorf("%+v: findable is %v; %v", e.Position, findable, err)
		}
		if counts {
			unpacked = append(unpacked, fmt.Sprintf("%d.%d", line.Revision, line.Seq))
		}
	}))
	if got, want := strings.Join(unpacked, " "), l.positions(Query{}); got != want {
		t.Errorf("an export unpacks to %s, want %s", got, want)
	}
}

func TestAMissingOrAlteredPageIsAnError(t *testing.T) {
	l := newChangeLog(t)
	im := l.stage(cars(0, 600))
	l.add(im)
	noError(t, l.exec(t.Context(), "UPDATE import_pages SET bodies = replace(bodies, 'cars/300', 'vans/300')"))
	if l.ImportedRows(t.Context(), im.Import, func(*policies.Change) {}) == nil {
		t.Error("an altered row was read")
	}
	noError(t, l.exec(t.Context(), "DELETE FROM import_pages WHERE seq = 256"))
	if l.Entries(t.Context(), Query{}, func(Entry) bool { return true }) == nil {
		t.Error("the log was read without one of its pages")
	}
}

func TestSettlingAnImportUndoesNoLaterChange(t *testing.T) {
	l := newChangeLog(t)
	l.add(change(policies.Reserve, car(0)), change(policies.Reserve, car(1)))
	l.add(l.stage(cars(0, 600), car(1), car(2)))
	l.add(change(policies.Unreserve, car(3)))
	settler := l.NewSettler()
	_, err := settler.Step(t.Context())
	noError(t, err)
	l.add(change(policies.Unreserve, car(400)), change(policies.Reserve, car(401)))
	l.add(l.stage(cars(599, 601)))
	for more := true; more; {
		more, err = settler.Step(t.Context())
		noError(t, err)
	}
	got := l.revisions(Reservations)
	for i, want := range map[int]uint64{0: 2, 1: 1, 2: 0, 3: 0, 400: 0, 401: 4, 598: 2, 599: 5, 600: 5} {
		if got[car(i)] != want {
			t.Errorf("%s has revision %d, want %d", car(i), got[car(i)], want)
		}
	}
	if len(got) != 598 {
		t.Errorf("the state has %d reservations", len(got))
	}
}

func TestMarkAndClearReachAnImportThatHasNotSettled(t *testing.T) {
	l := newChangeLog(t)
	l.add(l.stage(cars(0, 300)))
	l.add(change(policies.Mark, ""))
	l.add(l.stage(cars(300, 600)))
	l.add(change(policies.Clear, ""))
	l.settle()
	if marked, left := len(l.revisions(Marked)), len(l.revisions(Reservations)); marked != 300 || left != 0 {
		t.Errorf("%d reservations are marked, and %d are left", marked, left)
	}
}

func TestOnlyAnImportThatIsNotCommittedCanBeGivenUp(t *testing.T) {
	l := newChangeLog(t)
	kept, lost := l.stage(cars(0, 3)), l.stage(cars(0, 1500))
	l.add(kept)
	noError(t, errors.Join(l.GiveUp(t.Context(), kept.Import.ID), l.GiveUp(t.Context(), lost.Import.ID)))
	if err := l.try(l.head, lost); !errors.Is(err, ErrGivenUp) {
		t.Errorf("got %v, want ErrGivenUp", err)
	}
	for more := true; more; {
		var err error
		more, err = l.Sweep(t.Context())
		noError(t, err)
	}
	var imports, pages int
	noError(t, l.db.QueryRowContext(t.Context(), "SELECT (SELECT count(*) FROM imports), count(*) FROM import_pages").
		Scan(&imports, &pages))
	if got := l.positions(Query{}); imports != 1 || pages != 1 || got != "1.0 1.1 1.2" {
		t.Errorf("%d imports and %d pages are left, and the log holds %s", imports, pages, got)
	}
}
