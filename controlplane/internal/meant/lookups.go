package meant

import (
	"fmt"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// Removal returns the filter that was probably meant by an Unreserve, a Lift or an Unpresubscribe that found nothing,
// or "".
func Removal(state *policies.Snapshot, c policies.Change, visible func(policies.Filter) bool) policies.Filter {
	held := known{state, visible}
	switch c.Kind {
	case policies.Unreserve:
		return held.sameAs(c.Filter, true, held.has)
	case policies.Lift:
		return held.sameAs(c.Filter, true, func(f policies.Filter) bool {
			_, withdrawn := state.Withdrawal(f)
			return withdrawn
		})
	case policies.Unpresubscribe:
		var own []policies.Filter
		for p := range state.PresubscriptionsOf(c.Client) {
			if visible(p.Filter) {
				own = append(own, p.Filter)
			}
		}
		return Among(c.Filter, own)
	default:
		return ""
	}
}

// Among returns the one of filters that f is probably a slip for, or "".
func Among(f policies.Filter, filters []policies.Filter) policies.Filter {
	if len(filters) == 0 {
		return ""
	}
	listed := among(filters, nil)
	return listed.sameAs(f, true, listed.has)
}

// Explanation returns a warning if x, the answer for a topic, does not hold for the topics that were probably meant.
func Explanation(
	state *policies.Snapshot, x policies.Explanation, topic string, purpose policies.Purpose, at time.Time,
) []string {
	f, reserved := policies.Filter(topic), known{Snapshot: state}
	for _, deeper := range reserved.longerThan(f) {
		part, _ := deeper.Intersect(beneath(f))
		_, allowed := state.AnyAllowed(part, purpose, at)
		if allowed && !state.Decide(topic, purpose, at).Allowed || x.Reason == policies.ReasonUnreserved {
			return []string{fmt.Sprintf("this answer is for the one topic %.120q; those beneath it are under the "+
				"reservation on %.120q, and are decided otherwise", topic, deeper)}
		}
	}
	isReserved := slices.ContainsFunc(x.Reservations, func(m policies.Match) bool { return !m.Withdrawal })
	if meant := reserved.respell(f, !isReserved); meant != "" && !reserved.has(f) {
		return []string{fmt.Sprintf("the topic %.120q narrowly misses a reservation%s", topic, didYouMean(meant))}
	}
	return nil
}
