package ledger

import "time"

// A commit takes about as much from the deliveries whether it holds one change or ten. So while changes overlap, the
// ledger rests after each commit, and more of them share the next. The rest is in proportion to the commit, which is
// slow only when the machine is busy.
const (
	restPerCommit = 4
	longestRest   = 25 * time.Millisecond
	enoughInGroup = 8
)

// restAfter returns how long the changes that follow a commit may wait for company. A client that sends one change
// after another has no company to wait for.
func restAfter(group []*job, took time.Duration) time.Duration {
	if len(group) == 1 {
		return 0
	}
	return min(restPerCommit*took, longestRest)
}

// gather adds to first the requests that are waiting, so that they share one write to disk. It waits for more until a
// time, but only while all of them are patient.
func (l *Ledger) gather(first *job, until time.Time) []*job {
	group := []*job{first}
	if rest := time.Until(until); rest > 0 {
		group = l.awaitCompany(group, rest)
	}
	for len(group) < mostInGroup {
		select {
		case j := <-l.queue:
			group = append(group, j)
		default:
			return group
		}
	}
	return group
}

func (l *Ledger) awaitCompany(group []*job, most time.Duration) []*job {
	over := time.NewTimer(most)
	defer over.Stop()
	for len(group) < enoughInGroup && group[len(group)-1].Patient {
		select {
		case j := <-l.queue:
			group = append(group, j)
		case <-over.C:
			return group
		}
	}
	return group
}
