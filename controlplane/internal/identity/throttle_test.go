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

func TestRecentIsBoundedAndKeepsWhatIsInUse(t *testing.T) {
	r := recent[int]{most: 100}
	r.put(digestOf("kept"), 7)
	for i := range 1000 {
		r.put(digestOf(fmt.Sprint(i)), i)
		if value, _ := r.get(digestOf("kept")); value != 7 || len(r.young)+len(r.old) > 100 {
			t.Fatalf("after %d keys: %d held, and the one in use is %d", i, len(r.young)+len(r.old), value)
		}
	}
}
