package ledger

import (
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

func car(i int) policies.Filter { return policies.Filter(fmt.Sprintf("cars/%d/#", i)) }

func record(c policies.Change) store.Record { return store.Record{Change: c} }

// holdImport starts an import that allows ads for so many cars, and returns when only its commit is left. It gets
// there by changing a setting during the first check of the rows, so that they are checked again at the end.
func (f *fixture) holdImport(count int) (finish func() (Imported, error)) {
	request := Import{Since: f.State(), Admit: func(*State) error { return nil }}
	for i := range count {
		request.Rows = append(request.Rows,
			&policies.Reservation{Filter: car(i), Terms: policies.Terms{Allow: []policies.Purpose{"ads"}}})
	}
	held, release, checks := make(chan struct{}), make(chan struct{}), 0
	request.Vet = func(*State) error {
		checks++
		if checks == 1 {
			f.add(record(policies.Change{Kind: policies.SetSetting, Key: "strict", Value: "true"}))
		} else {
			close(held)
			<-release
		}
		return nil
	}
	var (
		result Imported
		err    error
	)
	done := make(chan struct{})
	go func() {
		defer close(done)
		result, err = f.Import(f.t.Context(), request)
	}()
	<-held
	return func() (Imported, error) {
		close(release)
		<-done
		return result, err
	}
}

func wantAds(t *testing.T, s *policies.Snapshot, want map[int]bool) {
	t.Helper()
	for i, allowed := range want {
		if got := s.Decide(fmt.Sprint("cars/", i), "ads", time.Now()); got.Allowed != allowed {
			t.Errorf("at revision %d car %d gives %+v", s.Revision(), i, got)
		}
	}
}

func TestChangesOvertakeAnImportWhichDoesNotUndoThem(t *testing.T) {
	ads := []policies.Purpose{"ads"}
	for _, count := range []int{mostRowsInline, 3 * mostRowsInline} {
		t.Run(fmt.Sprint(count), func(t *testing.T) {
			withLedger(t, func(t *testing.T, f *fixture) {
				f.add(reserve(car(2)), reserve(car(3)))
				finish := f.holdImport(count)
				f.add(record(policies.Change{Kind: policies.Withdraw, Filter: car(0), Purposes: ads}))
				f.add(reserve(car(1)))
				f.add(record(policies.Change{Kind: policies.Unreserve, Filter: car(2)}))
				f.wantReserved(car(1), car(3))
				result, err := finish()
				must(t, err)
				if !slices.Equal(result.Overtaken, []policies.Filter{car(1), car(2)}) || result.After.Revision() != 6 {
					t.Errorf("revision %d was overtaken on %v", result.After.Revision(), result.Overtaken)
				}
				want := map[int]bool{0: false, 1: false, 2: false, 3: true, count - 1: true}
				f.add(reserve("later"))
				replayed, err := f.SnapshotAt(t.Context(), 6)
				must(t, err)
				restarted := openIn(t, f.dir).State().Snapshot
				for _, s := range []*policies.Snapshot{f.State().Snapshot, restarted, replayed} {
					wantAds(t, s, want)
					if r, _ := s.Reservation(car(3)); r.Revision != 6 {
						t.Errorf("an imported reservation has revision %d", r.Revision)
					}
				}
			})
		})
	}
}

func TestTheLatestChangeToAFilterDecidesThePastWhetherImportedOrNot(t *testing.T) {
	withLedger(t, func(t *testing.T, f *fixture) {
		f.add(reserve(car(1)))
		_, err := f.holdImport(2 * mostRowsInline)()
		must(t, err)
		f.add(reserve(car(1)))
		f.add(reserve("later"))
		for revision, allowed := range map[uint64]bool{2: false, 3: true, 4: false} {
			past, err := f.SnapshotOf(t.Context(), revision, Concern{Topics: "cars/1"})
			must(t, err)
			wantAds(t, past, map[int]bool{1: allowed})
		}
	})
}

func TestAStartDropsAnImportThatWasStoredAndNotCommitted(t *testing.T) {
	withLedger(t, func(t *testing.T, f *fixture) {
		finish := f.holdImport(2 * mostRowsInline)
		pending, err := f.store.PendingImports(t.Context(), 0)
		if err != nil || len(pending) != 1 || pending[0].SHA256 == "" {
			t.Fatalf("the import is not stored: %+v, %v", pending, err)
		}
		openIn(t, f.dir).wantReserved()
		synctest.Wait()
		_, err = finish()
		wantRefusal(t, err, policies.Unavailable, "nothing was changed")
		f.wantReserved()
	})
}

func TestAStartFindsAllReservationsHoweverFarAnImportHasSettled(t *testing.T) {
	withLedger(t, func(t *testing.T, f *fixture) {
		_, err := f.holdImport(3 * mostRowsInline)()
		must(t, err)
		f.add(record(policies.Change{Kind: policies.Unreserve, Filter: car(99)}), reserve(car(98)))
		must(t, f.Close())
		f.sql("DELETE FROM state WHERE revision = 2; UPDATE imports SET settled = 0")
		settler := f.store.NewSettler()
		for more := true; more; {
			loaded, err := f.load(t.Context(), f.store.Reader, false)
			must(t, err)
			wantAds(t, loaded.Snapshot, map[int]bool{0: true, 97: true, 98: false, 99: false})
			if !slices.Equal(filtersOf(loaded.Snapshot), filtersOf(f.State().Snapshot)) {
				t.Fatalf("loaded %+v", loaded.Counts())
			}
			more, err = settler.Step(t.Context())
			must(t, err)
		}
	})
}
