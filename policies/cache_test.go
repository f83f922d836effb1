package policies_test

import (
	"testing"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// Reservations of one revision have the same stamp, and so compete for one shared Consent.
func TestTopicsShareAConsentOnlyIfItIsEqualInEveryWay(t *testing.T) {
	s := policies.NewSnapshot(policies.Options{}).Apply(1,
		reserve("one/#", "a|b"), reserve("two/#", "a|b"), reserve("allows/#", "c|b"), reserve("prohibits/#", "a|a/x"),
		expiring(reserve("expiring/#", "a|b"), time.Hour))
	if s.Consent("one/1", now) != s.Consent("two/1", now) {
		t.Error("equal consents are not shared")
	}
	for i, other := range []string{"allows", "prohibits", "expiring", "unreserved"} {
		leaf := "/" + string(rune('a'+i))
		usual, got := s.Consent("one"+leaf, now), s.Consent(other+leaf, now)
		if got.Decide("a/x") == usual.Decide("a/x") && got.HoldsAt(now.Add(2*time.Hour)) {
			t.Errorf("a topic under %s got the consent of another: %+v", other, got)
		}
	}
}
