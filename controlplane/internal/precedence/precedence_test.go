package precedence

import (
	"testing"
	"testing/synctest"
	"time"
)

// The clock is synctest's, so the times are exact.
func TestLongWorkGivesUpHalfItsTimeAndOnlyDuringAClaim(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		wantWorkToTake := func(want time.Duration) {
			t.Helper()
			began := time.Now()
			for range 100 {
				GiveWay()
				time.Sleep(turn / 10)
			}
			if took := time.Since(began); took != want {
				t.Errorf("ten turns of work took %s, want %s", took, want)
			}
		}
		wantWorkToTake(10 * turn)
		release := Claim()
		wantWorkToTake(20 * turn)
		release()
		wantWorkToTake(10 * turn)
	})
}
