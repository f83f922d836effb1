package meant

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// changeTime bounds how long the answer to a change, which is in force by then, waits for evidence of traffic.
const changeTime = 500 * time.Millisecond

// Change is one that was just made, or tried in a dry run.
type Change struct {
	policies.Change
	Before, After *policies.Snapshot
	// Visible reports whether the author may learn of a filter or topic.
	Visible func(policies.Filter) bool
	// Subscribed holds the filters of a presubscribed client's plain subscriptions.
	Subscribed []policies.Filter
}

func (c *Change) reserved() known { return known{c.Before, c.Visible} }

// Adviser looks at changes in the light of the topics that carry traffic.
type Adviser struct {
	log        Log
	unreserved unreservedSample
}

// NewAdviser returns an Adviser that reads log, and samples the unreserved topics with unreserved.
func NewAdviser(log Log, unreserved func() []policies.Sighting) *Adviser {
	return &Adviser{log: log, unreserved: unreservedSample{sample: unreserved}}
}

// Warnings returns what c narrowly misses.
func (a *Adviser) Warnings(ctx context.Context, c Change) []string {
	ctx, cancel := context.WithTimeout(ctx, changeTime)
	defer cancel()
	var warnings []string
	switch c.Kind {
	case policies.Withdraw:
		warnings = []string{a.missedByWithdrawal(ctx, &c), c.nothingToWithdraw()}
	case policies.Reserve:
		warnings = []string{a.missedByReservation(ctx, &c), c.warnOfVoidExpiry()}
	case policies.Presubscribe:
		warnings = []string{c.missedByPresubscription()}
	default:
	}
	return slices.DeleteFunc(warnings, func(warning string) bool { return warning == "" })
}

func (a *Adviser) missedByReservation(ctx context.Context, c *Change) string {
	f, reserved := c.Filter, c.reserved()
	if deeper := reserved.longerThan(f); len(deeper) > 0 {
		return stopsShort(f, "the reservation on", deeper[0])
	}
	if reserved.has(f) {
		return ""
	}
	if meant := reserved.sameAs(f, false, reserved.has); meant != "" && !f.Covers(meant) {
		return warnOfSecondReservation(f, meant)
	}
	if warning := a.unreserved.missedBy(ctx, f, c.Visible); warning != "" {
		return warning
	}
	// Only a prohibition can be believed to stop what a broader reservation allows.
	if len(c.Prohibit) > 0 && reserved.touches(f) && c.Visible(widen(f)) {
		if warning := (&logProbe{log: a.log}).missedBy(ctx, f, c.Visible, false); warning != "" {
			return warning
		}
	}
	return warnOfOddFilter(f)
}

// ImportedRow is Warnings for one of very many reservations. It makes only the checks that cost a few look-ups.
func ImportedRow(c Change) string {
	reserved, neat := c.reserved(), trimFilter(c.Filter)
	isTidy := neat == c.Filter && isOpen(neat) && lowerCase(neat) == neat
	if c.Kind != policies.Reserve || isTidy || reserved.has(c.Filter) {
		return ""
	}
	for _, other := range []policies.Filter{widen(neat), neat, widen(lowerCase(neat)), lowerCase(neat)} {
		if reserved.has(other) && c.Visible(other) {
			return warnOfSecondReservation(c.Filter, other)
		}
	}
	return warnOfOddFilter(c.Filter)
}

func warnOfSecondReservation(f, meant policies.Filter) string {
	return fmt.Sprintf("the reservation on %.120q is a new one, and leaves the one on %.120q as it was%s",
		f, meant, didYouMean(meant))
}

// warnOfOddFilter warns of a filter that is valid and hardly ever meant.
func warnOfOddFilter(f policies.Filter) string {
	levels := strings.Split(string(f), "/")
	switch {
	case trimFilter(f) == "":
	case slices.ContainsFunc(levels, func(level string) bool { return strings.TrimSpace(level) != level }):
		return fmt.Sprintf("a level of %.120q begins or ends with a blank, which counts in MQTT%s",
			f, didYouMean(trimFilter(f)))
	case strings.HasSuffix(string(f), "/"):
		return fmt.Sprintf("the filter %.120q matches only a topic that ends in a slash%s", f, didYouMean(widen(f)))
	}
	return ""
}

// warnOfVoidExpiry warns of an expiry that another reservation makes void.
func (c *Change) warnOfVoidExpiry() string {
	if c.ExpiresAt.IsZero() {
		return ""
	}
	for _, r := range c.reserved().overlapping(c.Filter) {
		if r.Filter == c.Filter || !r.ExpiresAt.IsZero() || !c.Visible(r.Filter) {
			continue
		}
		both, _ := r.Filter.Intersect(c.Filter)
		if p := c.allowedOn(both, Common(c.After.Policy().Hierarchy, c.Allow, r.Allow), c.ExpiresAt); p != "" {
			return fmt.Sprintf("the reservation on %.120q has no expiry, and goes on allowing %q after this one "+
				"has expired", r.Filter, p)
		}
	}
	return ""
}

// allowedOn returns one of purposes that, after c, is allowed at least in part on some topic of f, or "".
func (c *Change) allowedOn(f policies.Filter, purposes []policies.Purpose, at time.Time) policies.Purpose {
	for _, p := range purposes {
		// Ask about a child of p, because p itself may be denied only for being above a prohibited purpose.
		if _, allowed := c.After.AnyAllowed(f, p+"/+", at); allowed {
			return p
		}
	}
	return ""
}

// missedByPresubscription goes by the client's subscriptions if it has any, since the filter must be exactly one of
// theirs.
func (c *Change) missedByPresubscription() string {
	f, reserved := c.Filter, c.reserved()
	if slices.Contains(c.Subscribed, f) {
		return ""
	}
	if meant := Among(f, c.Subscribed); meant != "" {
		return fmt.Sprintf("a presubscription serves only a subscription to exactly its filter, and %.120q has none "+
			"to %.120q%s",
			c.Client, f, didYouMean(meant))
	}
	if deeper := reserved.longerThan(f); len(deeper) > 0 {
		return stopsShort(f, "the reservation on", deeper[0])
	}
	if !reserved.touches(f) {
		if meant := reserved.respell(f, true); meant != "" {
			return unreserved(f, meant)
		}
	}
	return warnOfOddFilter(f)
}

func unreserved(f, meant policies.Filter) string {
	return fmt.Sprintf("no reservation matches %.120q%s", f, didYouMean(meant))
}
