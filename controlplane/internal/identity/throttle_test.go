package identity

import (
	"errors"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/policies"
)

type emptyDirectory struct{ Directory }

func (emptyDirectory) State() *ledger.State { return &ledger.State{} }

func TestAShortAdminTokenCannotBeGuessedPastTheThrottle(t *testing.T) {
	b, now := NewBearers(emptyDirectory{}, "short"), time.Now()
	b.throttle.now = func() time.Time { return now }
	expect := func(token, from string, want policies.RefusalKind) {
		t.Helper()
		var got policies.RefusalKind
		_, err := b.Identify(token, netip.MustParseAddr(from))
		if refusal, ok := errors.AsType[*policies.Refusal](err); ok {
			got = refusal.Kind
		}
		if got != want {
			t.Fatalf("%s from %s: got %v, want %q", token, from, err, want)
		}
	}
	expect("short", "192.0.2.1", "")
	for i := range tokenFailures {
		expect("guess", "192.0.2.1", policies.Unauthenticated)
		expect("guess", fmt.Sprint("2001:db8::", i), policies.Unauthenticated)
	}
	expect("short", "192.0.2.1", "")
	expect("short", "2001:db8::ffff", policies.OverLimit)
	now = now.Add(tokenInterval)
	expect("guess", "2001:db8::1", policies.Unauthenticated)
	expect("guess", "2001:db8::1", policies.OverLimit)
}

func TestTheThrottleIsBoundedAndKeepsWhatIsInUse(t *testing.T) {
	limits, kept := newThrottle(1, time.Hour), digestOf("kept")
	limits.fail(kept)
	for i := range mostFailingKeys + 1000 {
		limits.fail(digestOf(fmt.Sprint(i)))
		if wait := limits.wait(kept); wait == 0 || limits.failing.Len() > mostFailingKeys {
			t.Fatalf("after %d keys: %d held, and the one in use waits %s", i, limits.failing.Len(), wait)
		}
	}
}

func TestFailuresPastTheBurstAddToTheWait(t *testing.T) {
	limits, key, now := newThrottle(loginFailures, loginInterval), digestOf("car"), time.Now()
	limits.now = func() time.Time { return now }
	for range 2 { // a long pause earns no more than one burst
		for failures := 1; failures <= loginFailures+2; failures++ {
			limits.fail(key)
			want := time.Duration(max(0, failures-loginFailures+1)) * loginInterval
			if got := limits.wait(key); got != want {
				t.Fatalf("after %d failures: got %s, want %s", failures, got, want)
			}
		}
		now = now.Add(24 * time.Hour)
	}
}
