package audit

import (
	"fmt"
	"hash/maphash"
	"testing"

	"github.com/telos-mqtt/telos/policies"
)

func distinct(count int, allowed bool) []policies.Decision {
	decisions := make([]policies.Decision, count)
	for i := range decisions {
		decisions[i] = policies.Decision{Kind: policies.DecidedDelivery, Topic: fmt.Sprintf("%048d", i), Verdict: policies.Verdict{Allowed: allowed}, Count: 1}
	}
	return decisions
}

func TestDeliveriesMadeBeforeAHoldLeaveDenialsTheirRoom(t *testing.T) {
	const rows = 10
	s := spool{limit: rows * (rowOverhead + 48), hold: true, seed: maphash.MakeSeed()}
	for round := uint64(1); round <= 2; round++ {
		s.add(distinct(5*rows, true))
		if s.add(distinct(rows+1, false)); s.lost.Load() != round || !s.held.Load() {
			t.Fatalf("%d denials lost after round %d, want one a round; held: %t", s.lost.Load(), round, s.held.Load())
		}
		s.release(s.take())
	}
}
