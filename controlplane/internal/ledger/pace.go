package ledger

import "time"

// A commit takes about as much from the deliveries whether it holds one change or ten. So once changes overlap, the
// ledger rests after each commit, and more of them share the next. That is in vain if a few clients each wait for their
// answer before they send again, and it slows them down. So the ledger stops resting when nobody comes late in a rest.
const (
	rest          = 25 * time.Millisecond
	enoughInGroup = 8
	mostInVain    = 2 // rests in a row
	retryResting  = time.Second
)

// pace decides when the ledger rests. Its zero value does not rest.
type pace struct {
	restUntil time.Time
	inVain    int
	notBefore time.Time // resting does not begin again before this
}

// committed begins a rest, if group followed one or shows that changes overlap.
func (p *pace) committed(group []*job) {
	if now := time.Now(); !p.restUntil.IsZero() || len(group) > 1 && now.After(p.notBefore) {
		p.restUntil = now.Add(rest)
	}
}

// awaitCompany returns first and the requests that come during the rest. It waits only while all of them are patient.
func (p *pace) awaitCompany(first *job, queue <-chan *job) []*job {
	group, left := []*job{first}, time.Until(p.restUntil)
	if left <= 0 {
		p.restUntil, p.inVain = time.Time{}, 0
		return group
	}
	over := time.NewTimer(left)
	defer over.Stop()
	for len(group) < enoughInGroup && group[len(group)-1].Patient {
		select {
		case j := <-queue:
			group, left = append(group, j), time.Until(p.restUntil)
		case <-over.C:
			p.judge(left < rest/2)
			return group
		}
	}
	return group
}

func (p *pace) judge(somebodyCameLate bool) {
	p.inVain++
	if somebodyCameLate {
		p.inVain = 0
	} else if p.inVain == mostInVain {
		*p = pace{notBefore: time.Now().Add(retryResting)}
	}
}

// gather adds the requests that are waiting, so that they share one write to disk.
func (l *Ledger) gather(group ...*job) []*job {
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
