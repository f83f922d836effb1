package identity

import (
	"context"
	"sync"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// mostHashWait bounds the queue for slow hashes.
const mostHashWait = 20 * time.Second

var errBusy = policies.Refuse(policies.Unavailable, "too many passwords are waiting to be hashed; try again")

// turns lets only a few slow hashes run at once. Senders take turns, so one that asks for thousands holds up another
// no longer than one that asks for a few.
type turns struct {
	slots chan struct{} // one for each hash under way

	mu    sync.Mutex // guards lanes, and their users
	lanes map[digest]*lane
}

// lane is where one sender's requests wait before they may wait for a slot.
type lane struct {
	places chan struct{}
	users  int
}

func newTurns(atOnce int) *turns {
	return &turns{slots: make(chan struct{}, atOnce), lanes: map[digest]*lane{}}
}

// take runs work when it is the sender's turn, and returns how long it waited for that.
func (t *turns) take(ctx context.Context, sender digest, work func()) (waited time.Duration, err error) {
	began := time.Now()
	ctx, cancel := context.WithTimeout(ctx, mostHashWait)
	defer cancel()
	own := t.join(sender)
	defer t.leave(sender, own)
	select {
	case own.places <- struct{}{}:
		defer func() { <-own.places }()
	case <-ctx.Done():
		return 0, errBusy
	}
	select {
	case t.slots <- struct{}{}:
		defer func() { <-t.slots }()
	case <-ctx.Done():
		return 0, errBusy
	}
	waited = time.Since(began)
	work()
	return waited, nil
}

func (t *turns) join(sender digest) *lane {
	t.mu.Lock()
	defer t.mu.Unlock()
	own := t.lanes[sender]
	if own == nil {
		own = &lane{places: make(chan struct{}, cap(t.slots))}
		t.lanes[sender] = own
	}
	own.users++
	return own
}

func (t *turns) leave(sender digest, own *lane) {
	t.mu.Lock()
	defer t.mu.Unlock()
	own.users--
	if own.users == 0 {
		delete(t.lanes, sender)
	}
}
