package ledger

import (
	"slices"
	"testing"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

func TestThePastIsTheSameInWhateverOrderItIsAskedFor(t *testing.T) {
	withLedger(t, func(t *testing.T, f *fixture) {
		f.add(reserve("a/1"))
		f.add(reserve("a/2"))
		f.add(reserve("a/3"), store.Record{Change: policies.Change{Kind: policies.Clear}}, reserve("a/4"))
		f.add(reserve("a/5"))
		f.add(reserve("a/6"))
		want := [][]policies.Filter{nil, {"a/1"}, {"a/1", "a/2"}, {"a/4"}, {"a/4", "a/5"}, {"a/4", "a/5", "a/6"}}
		for _, revision := range []uint64{2, 4, 4, 1, 3, 0, 5} {
			whole, err := f.SnapshotAt(t.Context(), revision)
			must(t, err)
			part, err := f.SnapshotOf(t.Context(), revision, Concern{Topics: "a/#"})
			must(t, err)
			for _, s := range []*policies.Snapshot{whole, part} {
				if got := filtersOf(s); s.Revision() != revision || !slices.Equal(got, want[revision]) {
					t.Errorf("asked for revision %d, got %d with %v", revision, s.Revision(), got)
				}
			}
		}
		_, err := f.SnapshotAt(t.Context(), 6)
		wantRefusal(t, err, policies.NotFound, "the latest is 5")
	})
}
