package identity

import (
	"context"
	"errors"
	"log/slog"
	"runtime"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/policies"
)

func TestAFloodHoldsUpAnotherSenderForOneHash(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const hashTime = 40 * time.Millisecond
		queue, hash := newTurns(1), func() { time.Sleep(hashTime) }
		var flood sync.WaitGroup
		failures := make([]error, 1000)
		for i := range failures {
			flood.Go(func() { _, failures[i] = queue.take(t.Context(), digestOf("flood"), hash) })
		}
		synctest.Wait()
		if waited, err := queue.take(t.Context(), digestOf("device"), hash); waited != hashTime || err != nil {
			t.Errorf("the device waited %s: %v", waited, err)
		}
		flood.Wait()
		if !slices.Contains(failures, error(errBusy)) || len(queue.lanes) > 0 {
			t.Errorf("the flood was never told to try again, or %d lanes are left", len(queue.lanes))
		}
	})
}

// hashes is a Directory of stored hashes by name.
type hashes map[string]string

func (hashes) State() *ledger.State { return nil }

func (h hashes) Account(name string) (ledger.Account, bool) {
	hash, ok := h[name]
	return ledger.Account{Hash: hash}, ok
}

func TestAFullQueueStopsNoKnownPasswordAndShowsNoName(t *testing.T) {
	secret, generated := NewSecret()
	directory := hashes{
		"seen": hashPassword([]byte("right")), "unseen": hashPassword([]byte("right")), "made": generated,
	}
	synctest.Test(t, func(t *testing.T) {
		quick := &QuickHashes{log: slog.Default(), sums: newLRU[digest](10), key: sync.OnceValue(newLoginKey)}
		quick.remember(directory["seen"], []byte("right"))
		logins := NewLogins(directory, quick, nil, nil)
		login := func(name, password string) (time.Duration, error) {
			began := time.Now()
			_, err := logins.byPassword(t.Context(), policies.Credentials{Username: name, Password: []byte(password)})
			return time.Since(began), err
		}
		occupy := func(d time.Duration) {
			for range max(1, runtime.GOMAXPROCS(0)/2) {
				go func() { _, _ = logins.turns.take(context.Background(), digest{}, func() { time.Sleep(d) }) }()
			}
			synctest.Wait()
		}
		for _, name := range []string{"seen", "unseen", "made", "nobody"} {
			occupy(time.Second)
			if took, err := login(name, "wrong"); took != time.Second+refusalTime || !errors.Is(err, errWrongLogin) {
				t.Errorf("%s, behind a short queue: %v after %s", name, err, took)
			}
			occupy(time.Minute)
			for name, password := range map[string]string{"seen": "right", "made": secret} {
				if took, err := login(name, password); took != 0 || err != nil {
					t.Errorf("%s with its password: %v after %s", name, err, took)
				}
			}
			if took, err := login(name, "wrong"); took != mostHashWait || !errors.Is(err, errBusy) {
				t.Errorf("%s, behind a long queue: %v after %s", name, err, took)
			}
			time.Sleep(time.Minute)
		}
	})
}
