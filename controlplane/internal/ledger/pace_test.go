package ledger

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// The clock is synctest's, so the times are exact. Each commit takes 2 ms, and a request is sent at each of the given
// milliseconds. The second and the third arrive during the first commit, and share the one that ends at 4 ms.
func TestOverlappingChangesShareCommitsUnlessOneIsUrgent(t *testing.T) {
	for name, c := range map[string]struct {
		sentAt []int
		urgent int // when the one that is not patient is sent
		want   []string
	}{
		"one after another": {[]int{0, 3, 6}, -1, []string{"1 at 0s", "1 at 3ms", "1 at 6ms"}},
		"overlapping":       {[]int{0, 1, 1, 5, 9}, -1, []string{"1 at 0s", "2 at 2ms", "2 at 29ms"}},
		"after the rest":    {[]int{0, 1, 1, 30, 33}, -1, []string{"1 at 0s", "2 at 2ms", "1 at 30ms", "1 at 33ms"}},
		"company keeps coming": {[]int{0, 1, 1, 5, 20, 32, 50, 59}, -1,
			[]string{"1 at 0s", "2 at 2ms", "2 at 29ms", "2 at 56ms", "1 at 83ms"}},
		"two rests in vain": {[]int{0, 1, 1, 5, 5, 32, 32, 59, 60, 60, 64}, -1,
			[]string{"1 at 0s", "2 at 2ms", "2 at 29ms", "2 at 56ms", "1 at 59ms", "2 at 61ms", "1 at 64ms"}},

		"an urgent one":   {[]int{0, 1, 1, 5, 7}, 7, []string{"1 at 0s", "2 at 2ms", "2 at 7ms"}},
		"an urgent first": {[]int{0, 1, 1, 5}, 5, []string{"1 at 0s", "2 at 2ms", "1 at 5ms"}},
		"enough company":  {[]int{0, 1, 1, 5, 5, 5, 5, 5, 5, 5, 6}, -1, []string{"1 at 0s", "2 at 2ms", "8 at 6ms"}},
	} {
		t.Run(name, func(t *testing.T) {
			withLedger(t, func(t *testing.T, f *fixture) {
				var (
					commits []string
					senders sync.WaitGroup
				)
				began := time.Now()
				f.Attach(func(_ *policies.Snapshot, changes []policies.Change) {
					if len(changes) > 0 {
						commits = append(commits, fmt.Sprint(len(changes), " at ", time.Since(began)))
						time.Sleep(2 * time.Millisecond)
					}
				})
				for i, at := range c.sentAt {
					senders.Go(func() {
						time.Sleep(time.Duration(at) * time.Millisecond)
						r := request(reserve(car(i)))
						r.Patient = at != c.urgent
						if _, err := f.Commit(t.Context(), r); err != nil {
							t.Error(err)
						}
					})
				}
				senders.Wait()
				if !slices.Equal(commits, c.want) {
					t.Errorf("the commits were %q, want %q", commits, c.want)
				}
			})
		})
	}
}
