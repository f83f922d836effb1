package meant

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/policies"
)

// sampleRows is how many of the latest rows near a filter are searched for a better spelling.
const sampleRows = 2000

// Log is the decision log.
type Log interface {
	Scan(ctx context.Context, q logged.Query, visit func(*logged.Decision) bool) error
}

// logProbe asks the log small questions. After the first that fails, it finds nothing.
type logProbe struct {
	log          Log
	since, until time.Time
	err          error
}

func (p *logProbe) latest(ctx context.Context, q logged.Query, most int) (rows []logged.Decision) {
	if p.err != nil {
		return nil
	}
	q.Wanted, q.NewestFirst = most, true
	p.err = p.log.Scan(ctx, q, func(d *logged.Decision) bool {
		rows = append(rows, *d)
		return len(rows) < most
	})
	return rows
}

// topics returns those of the latest deliveries and denials under f.
func (p *logProbe) topics(ctx context.Context, f policies.Filter, most int) (topics []policies.Filter) {
	q := logged.Query{
		Topics: []policies.Filter{f}, Kinds: []policies.DecisionKind{policies.DecidedDelivery}, Since: p.since,
		Until: p.until,
	}
	for _, row := range p.latest(ctx, q, most) {
		topics = append(topics, policies.Filter(row.Topic))
	}
	return topics
}

// topic returns one that is logged under f, or "".
func (p *logProbe) topic(ctx context.Context, f policies.Filter) policies.Filter {
	if found := p.topics(ctx, f, 1); len(found) > 0 {
		return found[0]
	}
	return ""
}

func (p *logProbe) loggedAtOtherTimes(ctx context.Context, f policies.Filter) bool {
	if p.since.IsZero() && p.until.IsZero() {
		return false
	}
	return (&logProbe{log: p.log}).topic(ctx, f) != ""
}

// missedBy warns of a logged topic that a change on f narrowly misses.
func (p *logProbe) missedBy(
	ctx context.Context, f policies.Filter, visible func(policies.Filter) bool, guess bool,
) string {
	if !isOpen(f) {
		if topic := p.topic(ctx, beneath(f)); topic != "" {
			return stopsShort(f, "the logged topic", topic)
		}
	}
	if p.topic(ctx, f) != "" {
		return ""
	}
	if meant := among(p.near(ctx, f), visible).respell(f, guess); meant != "" {
		return fmt.Sprintf("no delivery or denial is logged on %.120q%s", f, didYouMean(meant))
	}
	return ""
}

// near returns logged topics that f, under which nothing is logged, may be a slip for: the latest under the longest
// start of f that has any, and those that differ from it only in case or stray blanks and slashes, however old.
func (p *logProbe) near(ctx context.Context, f policies.Filter) (topics []policies.Filter) {
	levels := strings.Split(strings.TrimSuffix(string(widen(f)), "/#"), "/")
	for _, spelling := range slices.Compact([]policies.Filter{trimFilter(f), lowerCase(trimFilter(f))}) {
		if other := widen(spelling); other != widen(f) {
			topics = append(topics, p.topics(ctx, other, 1)...)
		}
	}
	const deepestStart = 8
	for n := min(len(levels)-1, deepestStart); n >= 0; n-- {
		start := policies.Filter(strings.Join(append(levels[:n:n], "#"), "/"))
		if sample := p.topics(ctx, start, sampleRows); len(sample) > 0 {
			return append(topics, sample...)
		}
	}
	return topics
}
