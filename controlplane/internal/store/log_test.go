package store

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// changeLog is a Store on a real SQLite file, with the snapshot that its entries lead to.
type changeLog struct {
	*Store
	t        *testing.T
	head     Head
	snapshot *policies.Snapshot
}

var logStart = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func newChangeLog(t *testing.T) *changeLog {
	t.Parallel()
	s, err := Open(t.Context(), t.TempDir(), "")
	noError(t, err)
	t.Cleanup(func() { s.Close() })
	head, err := s.Latest(t.Context())
	noError(t, err)
	return &changeLog{s, t, head, policies.NewSnapshot(policies.Options{NoCache: true})}
}

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func change(kind policies.ChangeKind, filter policies.Filter, purposes ...policies.Purpose) Record {
	return Record{Change: policies.Change{Kind: kind, Filter: filter, Purposes: purposes}}
}

// try appends one revision after from. Revision n is dated n hours after logStart.
func (l *changeLog) try(from Head, records ...Record) error {
	entries, err := from.Next(Origin{Author: "test"}, records, logStart.Add(time.Duration(from.Revision+1)*time.Hour))
	noError(l.t, err)
	after := l.snapshot
	for _, e := range entries {
		after = after.Apply(e.Revision, e.Record.Change)
	}
	err = l.Append(l.t.Context(), from, entries, after)
	if err == nil {
		l.head, l.snapshot = entries[len(entries)-1].Head(), after
	}
	return err
}

func (l *changeLog) add(records ...Record) {
	l.t.Helper()
	noError(l.t, l.try(l.head, records...))
}

// positions returns what q selects, as in "1.0 2.0 2.1".
func (l *changeLog) positions(q Query) string {
	var found []string
	noError(l.t, l.Entries(l.t.Context(), q, func(e Entry) bool {
		found = append(found, fmt.Sprintf("%d.%d", e.Revision, e.Seq))
		return true
	}))
	return strings.Join(found, " ")
}

// wantState compares each stored object of a kind, written as its filter followed by its purposes.
func (l *changeLog) wantState(kind StateKind, want ...string) {
	l.t.Helper()
	var got []string
	noError(l.t, l.State(l.t.Context(), kind, func(r Record) {
		got = append(got, strings.TrimSuffix(fmt.Sprint(r.Filter, " ", r.Purposes), " []"))
	}))
	slices.Sort(got)
	if !slices.Equal(got, want) {
		l.t.Errorf("the state of the kind %s is %q, want %q", kind, got, want)
	}
}

func TestQueriesSelectAndOrderEntries(t *testing.T) {
	l := newChangeLog(t)
	long := policies.Filter(strings.Repeat("x", 600))
	l.add(change(policies.Reserve, "a"))
	l.add(change(policies.Reserve, "b"), change(policies.Withdraw, "a", "ads"), change(policies.Reserve, long))
	l.add(change(policies.Clear, ""))
	l.add(change(policies.Reserve, "a"), change(policies.Reserve, long+"y"))
	for _, c := range []struct {
		query Query
		want  string
	}{
		{Query{}, "1.0 2.0 2.1 2.2 3.0 4.0 4.1"},
		{Query{Since: 1, Until: 3}, "2.0 2.1 2.2 3.0"},
		{Query{Beyond: Position{2, 1}, Limit: 2}, "2.2 3.0"},
		{Query{Beyond: Position{2, 2}, NewestFirst: true}, "2.1 2.0 1.0"},
		{Query{Kind: policies.Clear}, "3.0"},
		{Query{Filter: long}, "2.2"},
		{Query{Until: 4, Beyond: Position{1, 0}, Kind: policies.Reserve, Filter: "a"}, "4.0"},
		{Query{Kind: "' OR '' = '"}, ""},
	} {
		if got := l.positions(c.query); got != c.want {
			t.Errorf("%.40v: got %q, want %q", c.query, got, c.want)
		}
	}
}

func TestAnAppendStoresAllOrNothing(t *testing.T) {
	l := newChangeLog(t)
	empty := l.head
	l.add(change(policies.Reserve, "a"))
	for _, stale := range []Head{empty, {Revision: 1, Hash: "of another history"}} {
		err := l.try(stale, change(policies.Reserve, "b"))
		if !errors.Is(err, ErrMoved) {
			t.Errorf("after %+v: got %v, want ErrMoved", stale, err)
		}
	}
	_, err := l.db.ExecContext(t.Context(),
		"CREATE TRIGGER broken BEFORE INSERT ON state WHEN new.id = 'c' BEGIN SELECT RAISE(ABORT, 'no'); END")
	noError(t, err)
	err = l.try(l.head, change(policies.Unreserve, "a"), change(policies.Reserve, "c"))
	if err == nil || errors.Is(err, ErrOutcomeUnknown) {
		t.Errorf("got %v, want a failure whose outcome is known", err)
	}
	l.add(change(policies.Reserve, "d"))
	l.wantState(Reservations, "a", "d")
	if got := l.positions(Query{}); got != "1.0 2.0" {
		t.Errorf("the log holds %s", got)
	}
}

func TestTheStateFollowsTheEntriesOfOneAppendInOrder(t *testing.T) {
	l := newChangeLog(t)
	l.add(change(policies.Reserve, "a"), change(policies.Withdraw, "a", "ads"), change(policies.Mark, ""),
		change(policies.Reserve, "b"), change(policies.Clear, ""),
		change(policies.Reserve, "c"), change(policies.Unreserve, "c"),
		change(policies.Unreserve, "d"), change(policies.Reserve, "d"))
	l.wantState(Marked, "a")
	l.wantState(Reservations, "d")
	l.wantState(Withdrawals)
}

func TestWithdrawalsOnOneFilterAddUp(t *testing.T) {
	l := newChangeLog(t)
	l.add(change(policies.Withdraw, "a", "ads"))
	l.add(change(policies.Withdraw, "a", "maps"))
	l.wantState(Withdrawals, "a [ads maps]")
	l.add(change(policies.Lift, "a", "ads"))
	l.wantState(Withdrawals, "a [maps]")
	l.add(change(policies.Lift, "a"))
	l.wantState(Withdrawals)
}

func TestASecretIsInTheStateAndNotInTheLog(t *testing.T) {
	l := newChangeLog(t)
	l.add(Record{Change: policies.Change{Kind: policies.PutPrincipal, Principal: "car"}, Secret: "hash-of-password"})
	var secret, body string
	noError(t, l.StateOf(t.Context(), Principals, "car", func(r Record) { secret = r.Secret }))
	noError(t, l.EntriesOfPrincipal(t.Context(), "car", 1, func(e Entry) { body = e.Body }))
	if secret != "hash-of-password" || body == "" || strings.Contains(body, secret) {
		t.Errorf("the state has %q, and the log %s", secret, body)
	}
}

func TestATimeLeadsToTheRevisionThatWasInForce(t *testing.T) {
	l := newChangeLog(t)
	l.add(change(policies.Reserve, "a"))
	l.add(change(policies.Reserve, "b"))
	for after, want := range map[time.Duration]uint64{0: 0, time.Hour: 1, 2*time.Hour - 1: 1, 3 * time.Hour: 2} {
		got, err := l.RevisionAt(t.Context(), logStart.Add(after))
		if err != nil || got != want {
			t.Errorf("after %s: got %d, %v; want %d", after, got, err, want)
		}
	}
	entries, err := l.head.Next(Origin{}, []Record{{}}, logStart)
	noError(t, err)
	if !entries[0].At.Equal(l.head.At) {
		t.Errorf("with the clock set back, %s is followed by %s", l.head.At, entries[0].At)
	}
}

func TestEntriesOnMissesNoFilterThatSharesATopic(t *testing.T) {
	l := newChangeLog(t)
	filters := []policies.Filter{"#", policies.Filter("a/" + strings.Repeat("x", 600))}
	prefixes := []policies.Filter{""}
	for range 3 {
		var deeper []policies.Filter
		for _, prefix := range prefixes {
			for _, level := range []policies.Filter{"a", "a0", "+", ""} {
				filters = append(filters, prefix+level, prefix+level+"/#")
				deeper = append(deeper, prefix+level+"/")
			}
		}
		prefixes = deeper
	}
	filters = slices.DeleteFunc(filters, func(f policies.Filter) bool { return f == "" })
	var records []Record
	for _, f := range filters {
		records = append(records, change(policies.Reserve, f))
	}
	l.add(records...)
	l.add(l.stage(slices.Concat(filters, cars(0, 200))))
	for _, scope := range filters {
		visited := map[policies.Filter]uint64{} // a bit for each revision
		noError(t, l.EntriesOn(t.Context(), scope, 0, 2, func(e Entry) { visited[e.Record.Filter] |= e.Revision }))
		for _, f := range filters {
			if _, shared := f.Intersect(scope); shared && visited[f] != 1|2 {
				t.Errorf("the changes on %.20q lack the one on %.20q", scope, f)
			}
		}
		if scope == "a/a/a" && visited["a0/a/a"] != 0 {
			t.Error("the changes on a/a/a include unrelated ones")
		}
	}
}
