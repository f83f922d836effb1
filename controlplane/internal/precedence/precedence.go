package precedence

import (
	"sync/atomic"
	"time"
)

// turn is how long the long work runs between two pauses, and how long it pauses. So it keeps about half its speed even
// while changes never cease.
const turn = time.Millisecond

var (
	urgent    atomic.Int64
	lastPause atomic.Int64 // when it ended, in Unix nanoseconds
)

// Claim has long work give way until release is called.
func Claim() (release func()) {
	urgent.Add(1)
	return func() { urgent.Add(-1) }
}

// GiveWay is for each step of long work, and costs next to nothing while there is no Claim. The caller must hold no
// lock that a change needs.
func GiveWay() {
	if urgent.Load() == 0 || time.Duration(time.Now().UnixNano()-lastPause.Load()).Abs() < turn {
		return
	}
	time.Sleep(turn)
	lastPause.Store(time.Now().UnixNano())
}
