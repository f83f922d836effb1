package ledger

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

func TestAChangeWaitsForEachNodeThatMayDeliverWithoutIt(t *testing.T) {
	const revision, ownLease, listDelay = 7, time.Second, time.Millisecond
	has := store.Node{Applied: revision, Lease: 20 * time.Second}
	lacks := store.Node{Applied: revision - 1, Lease: 2 * time.Second}
	for name, c := range map[string]struct {
		list []store.Node // as read after the commit; nil if the database does not answer
		wait time.Duration
	}{
		"all have it":                 {[]store.Node{has}, listDelay},
		"one lacks it":                {[]store.Node{has, lacks}, 2200 * time.Millisecond},
		"only an older list is known": {nil, ownLease + store.Timeout},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				m := &member{Ledger: &Ledger{}, self: store.Node{Lease: ownLease}}
				m.peers.latest.Store(&peerList{asked: time.Now(), superseded: make(chan struct{})})
				if c.list != nil {
					time.AfterFunc(listDelay, func() {
						close(m.peers.latest.Swap(&peerList{asked: time.Now(), nodes: c.list}).superseded)
					})
				}
				start := time.Now()
				err := m.awaitOthers(t.Context(), revision)
				if c.list == nil {
					wantRefusal(t, err, policies.Unavailable, "not known to be in force on every node")
				} else {
					must(t, err)
				}
				if waited := time.Since(start); waited != c.wait {
					t.Errorf("waited %s, want %s", waited, c.wait)
				}
			})
		})
	}
}
