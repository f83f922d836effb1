package ledger

import (
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// fixture is a Ledger on a real SQLite file. It runs under synctest, so a test can wait until every request is
// queued, and time passes at once.
type fixture struct {
	*Ledger
	t   *testing.T
	dir string
}

func withLedger(t *testing.T, test func(*testing.T, *fixture)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) { test(t, openIn(t, t.TempDir())) })
}

func openIn(t *testing.T, dir string) *fixture {
	t.Helper()
	db, err := store.Open(t.Context(), dir, "")
	must(t, err)
	t.Cleanup(func() { db.Close() })
	l, err := Open(t.Context(), db, nil, policies.Options{}, slog.New(slog.DiscardHandler), prometheus.NewRegistry())
	must(t, err)
	t.Cleanup(func() { l.Close() })
	return &fixture{l, t, dir}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantRefusal(t *testing.T, err error, kind policies.RefusalKind, text string) {
	t.Helper()
	refusal, ok := errors.AsType[*policies.Refusal](err)
	if !ok || refusal.Kind != kind || !strings.Contains(refusal.Message, text) {
		t.Fatalf("got %v, want a refusal of the kind %s that says %q", err, kind, text)
	}
}

func reserve(filter policies.Filter) store.Record {
	return store.Record{Change: policies.Change{Kind: policies.Reserve, Filter: filter}}
}

func principal(name, secret string) store.Record {
	c := policies.Change{Kind: policies.PutPrincipal, Principal: name}
	return store.Record{Change: c, NewPassword: secret != "", Secret: secret}
}

func request(records ...store.Record) Request {
	return Request{Plan: func(*State) ([]store.Record, error) { return records, nil }}
}

func (f *fixture) add(records ...store.Record) {
	f.t.Helper()
	_, err := f.Commit(f.t.Context(), request(records...))
	must(f.t, err)
}

// sql runs a statement behind the ledger's back.
func (f *fixture) sql(statement string) {
	f.t.Helper()
	db, err := sql.Open("sqlite", filepath.Join(f.dir, "telos.db"))
	must(f.t, err)
	defer db.Close()
	_, err = db.ExecContext(f.t.Context(), statement)
	must(f.t, err)
}

func (f *fixture) wantReserved(want ...policies.Filter) {
	f.t.Helper()
	if got := filtersOf(f.State().Snapshot); !slices.Equal(got, want) {
		f.t.Fatalf("in force are %v, want %v", got, want)
	}
}

func filtersOf(s *policies.Snapshot) (filters []policies.Filter) {
	for r := range s.Reservations() {
		filters = append(filters, r.Filter)
	}
	slices.Sort(filters)
	return filters
}

type reply struct {
	Outcome
	err error
}

// commitTogether queues requests, in order, while the reservation of "first" is being enforced. It returns their
// replies, and how many changes each later call of the enforcer was given.
func (f *fixture) commitTogether(requests ...Request) (replies []reply, groups []int) {
	release := make(chan struct{})
	f.Attach(func(_ *policies.Snapshot, changes []policies.Change) {
		switch {
		case len(changes) == 0:
		case changes[0].Filter == "first":
			<-release
		default:
			groups = append(groups, len(changes))
		}
	})
	requests = slices.Insert(requests, 0, request(reserve("first")))
	replies = make([]reply, len(requests))
	var senders sync.WaitGroup
	for i, r := range requests {
		senders.Go(func() { replies[i].Outcome, replies[i].err = f.Commit(f.t.Context(), r) })
		synctest.Wait()
	}
	close(release)
	senders.Wait()
	must(f.t, replies[0].err)
	return replies[1:], groups
}

func TestWaitingRequestsShareACommitAndKeepTheirOwnRevisions(t *testing.T) {
	withLedger(t, func(t *testing.T, f *fixture) {
		var requests []Request
		for i := range mostInGroup + 3 {
			requests = append(requests, request(reserve(policies.Filter(fmt.Sprint("cars/", i)))))
		}
		replies, groups := f.commitTogether(requests...)
		if !slices.Equal(groups, []int{mostInGroup, 3}) {
			t.Errorf("the commits held %v changes", groups)
		}
		for i, r := range replies {
			must(t, r.err)
			if want := uint64(i + 2); r.Before.Revision() != want-1 || r.After.Revision() != want {
				t.Fatalf("request %d led from revision %d to %d", i, r.Before.Revision(), r.After.Revision())
			}
		}
	})
}

func TestARefusalOrPanicInAGroupLeavesTheOthersAlone(t *testing.T) {
	withLedger(t, func(t *testing.T, f *fixture) {
		unlessA := Request{Plan: func(s *State) ([]store.Record, error) {
			if _, taken := s.Reservation("a"); taken {
				return nil, policies.Refuse(policies.Conflict, "a is taken")
			}
			return []store.Record{reserve("wrong")}, nil
		}}
		panics := Request{Plan: func(*State) ([]store.Record, error) { panic("a bug") }}
		replies, _ := f.commitTogether(request(reserve("a")), unlessA, panics, request(), request(reserve("b")))
		wantRefusal(t, replies[1].err, policies.Conflict, "a is taken")
		if replies[2].err == nil || replies[3].err != nil || replies[3].Before != replies[3].After {
			t.Errorf("the panic gave %v, and the empty request %+v", replies[2].err, replies[3])
		}
		f.wantReserved("a", "b", "first")
		if got := replies[4].After.Revision(); got != 3 {
			t.Errorf("the last revision is %d, want 3", got)
		}
	})
}

func TestAFailedCommitFailsEvenTheRequestsThatChangedNothing(t *testing.T) {
	withLedger(t, func(t *testing.T, f *fixture) {
		f.sql("CREATE TRIGGER broken BEFORE INSERT ON state WHEN new.id = 'a' BEGIN SELECT RAISE(ABORT, 'no'); END")
		// The second request could be a repeat of the first, and must not be told that its change is in force.
		replies, groups := f.commitTogether(request(reserve("a")), request())
		for _, r := range replies {
			wantRefusal(t, r.err, policies.Unavailable, "nothing was changed")
		}
		if len(groups) > 0 || f.DatabaseUp() {
			t.Errorf("enforced %v; the database counts as up: %v", groups, f.DatabaseUp())
		}
		f.add(reserve("b"))
		f.wantReserved("b", "first")
		if f.State().Revision() != 2 || !f.DatabaseUp() {
			t.Errorf("at revision %d; the database counts as up: %v", f.State().Revision(), f.DatabaseUp())
		}
	})
}

func TestAPrincipalKeepsThePasswordSetEarlierInTheSameCommit(t *testing.T) {
	withLedger(t, func(t *testing.T, f *fixture) {
		f.add(principal("car", "old"), principal("van", "old"))
		deleteVan := store.Record{Change: policies.Change{Kind: policies.DeletePrincipal, Principal: "van"}}
		f.commitTogether(request(principal("car", "new")), request(principal("car", "")),
			request(deleteVan), request(principal("van", "")))
		for _, l := range []*fixture{f, openIn(t, f.dir)} {
			car, _ := l.Account("car")
			van, _ := l.Account("van")
			if car != (Account{Hash: "new", Since: 1, Revision: 4}) || van != (Account{Since: 6, Revision: 6}) {
				t.Errorf("car is %+v, and van %+v", car, van)
			}
		}
	})
}

func TestAnUnconfirmedCommitIsLookedUpInTheLog(t *testing.T) {
	for name, c := range map[string]struct {
		stored  policies.Filter // what the log gets, where the ledger had tried to reserve "ours"
		after   string
		refusal string
		inForce []policies.Filter
	}{
		"stored":         {stored: "ours", inForce: []policies.Filter{"ours"}},
		"lost":           {refusal: "nothing was changed"},
		"another's":      {stored: "theirs", refusal: "may yet come into force", inForce: []policies.Filter{"theirs"}},
		"cannot be read": {stored: "ours", after: "DROP TABLE head", refusal: "may yet come into force"},
	} {
		t.Run(name, func(t *testing.T) {
			withLedger(t, func(t *testing.T, f *fixture) {
				f.mu.Lock()
				defer f.mu.Unlock()
				ours, _ := f.plan([]*job{{Request: request(reserve("ours"))}})
				if c.stored != "" {
					next, entries := f.plan([]*job{{Request: request(reserve(c.stored))}})
					must(t, f.store.Append(t.Context(), f.State().Head, entries, next.Snapshot))
				}
				if c.after != "" {
					f.sql(c.after)
				}
				err := f.resolveUnknownCommit(t.Context(), ours.Head, store.ErrOutcomeUnknown)
				if c.refusal == "" {
					must(t, err)
				} else {
					wantRefusal(t, writeRefusal(err), policies.Unavailable, c.refusal)
				}
				f.wantReserved(c.inForce...)
			})
		})
	}
}

func TestAStoredChangeThatCouldNotBeEnforcedIsTriedAgain(t *testing.T) {
	withLedger(t, func(t *testing.T, f *fixture) {
		calls := 0
		f.Attach(func(*policies.Snapshot, []policies.Change) {
			calls++
			if calls == 2 { // the first is Attach's own
				panic("a bug in the broker")
			}
		})
		before := f.State()
		_, err := f.Commit(t.Context(), request(reserve("a")))
		wantRefusal(t, err, policies.Unavailable, "may yet come into force")
		f.wantReserved()
		f.awaitChangeFrom(before)
		f.wantReserved("a")
	})
}

func (f *fixture) awaitChangeFrom(state *State) {
	f.t.Helper()
	select {
	case <-state.Superseded():
	case <-time.After(time.Minute):
		f.t.Fatal("the ledger never caught up with the log")
	}
}

func TestAChangeFollowsWhatAnotherProcessHasWritten(t *testing.T) {
	withLedger(t, func(t *testing.T, f *fixture) {
		other := openIn(t, f.dir)
		other.add(reserve("theirs"), principal("car", "secret"))
		f.add(reserve("ours"))
		f.wantReserved("ours", "theirs")
		if account, _ := f.Account("car"); account.Hash != "secret" {
			t.Errorf("the other's principal is %+v", account)
		}
	})
}

func TestALogThatDoesNotContinueTheStateIsNotFollowed(t *testing.T) {
	withLedger(t, func(t *testing.T, f *fixture) {
		f.add(reserve("a"))
		other := openIn(t, f.dir)
		other.add(reserve("b"))
		f.sql("UPDATE changes SET author = 'somebody else' WHERE revision = 2")
		_, err := f.Commit(t.Context(), request(reserve("c")))
		wantRefusal(t, err, policies.Unavailable, "nothing was changed")
		f.wantReserved("a")
	})
}

func TestAPreviewAndAClosedLedgerChangeNothing(t *testing.T) {
	withLedger(t, func(t *testing.T, f *fixture) {
		outcome, err := f.Preview(request(reserve("a")))
		must(t, err)
		if got := filtersOf(outcome.After.Snapshot); len(got) != 1 {
			t.Errorf("the preview holds %v", got)
		}
		must(t, f.Close())
		_, err = f.Commit(t.Context(), request(reserve("b")))
		wantRefusal(t, err, policies.Unavailable, "stopping")
		f.wantReserved()
		openIn(t, f.dir).wantReserved()
	})
}
