package meant

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// missedByWithdrawal gives the likeliest reason that topics which were meant are still delivered.
func (a *Adviser) missedByWithdrawal(ctx context.Context, c *Change) string {
	f, reserved := c.Filter, c.reserved()
	for _, deeper := range reserved.longerThan(f) {
		if p := c.stillAllowed(beneath(f), deeper); p != "" {
			return fmt.Sprintf("%q is still delivered: %s", p, stopsShort(f, "the reservation on", deeper))
		}
	}
	if reserved.has(f) {
		return c.twin()
	}
	// Nothing flows there now, and the withdrawal would not hold once the reservation is renewed or widened.
	if deeper := reserved.longerThan(f); len(deeper) > 0 && !c.prohibitedBeneath() {
		return stopsShort(f, "the reservation on", deeper[0])
	}
	covered := reserved.touches(f)
	if meant := reserved.respell(f, !covered); meant != "" && covered {
		return fmt.Sprintf("this withdrawal on %.120q does not reach %.120q%s", f, meant, didYouMean(meant))
	} else if meant != "" {
		return "this withdrawal stops no reserved topic: " + unreserved(f, meant)
	}
	if warning := a.unreserved.missedBy(ctx, f, c.Visible); warning != "" {
		return warning
	}
	log := &logProbe{log: a.log}
	if c.Visible(widen(f)) && (isOpen(f) || c.flowsBeneath()) {
		if warning := log.missedBy(ctx, f, c.Visible, true); warning != "" {
			return warning
		}
	}
	if warning := c.partOfOne(ctx, log); warning != "" {
		return warning
	}
	if c.flowsBeneath() && (!c.Visible(widen(f)) || log.topic(ctx, f) == "") {
		return fmt.Sprintf("the filter %.120q leaves out the topics beneath it, where these purposes are "+
			"still allowed%s",
			f, didYouMean(widen(f)))
	}
	return warnOfOddFilter(f)
}

// stillAllowed returns a withdrawn purpose that the reservation on a filter still lets through on part, or "".
func (c *Change) stillAllowed(part, reservation policies.Filter) policies.Purpose {
	r, _ := c.After.Reservation(reservation)
	both, shared := part.Intersect(reservation)
	if !shared {
		return ""
	}
	return c.allowedOn(both, Common(c.After.Policy().Hierarchy, c.Purposes, r.Allow), time.Now())
}

func (c *Change) prohibitedBeneath() bool {
	return !slices.ContainsFunc(c.Purposes, func(p policies.Purpose) bool {
		return c.After.Decide(string(c.Filter)+"/+", p, time.Now()).Reason != policies.ReasonProhibited
	})
}

func (c *Change) flowsBeneath() bool {
	if isOpen(c.Filter) {
		return false
	}
	below := beneath(c.Filter)
	allows := func(r policies.Reservation) bool { return c.stillAllowed(below, r.Filter) != "" }
	return c.allowedOn(c.Filter+"/+", c.Purposes, time.Now()) != "" ||
		slices.ContainsFunc(c.reserved().overlapping(below), allows)
}

// twin warns of a second reservation that is spelt almost like the one withdrawn from, as an earlier slip leaves
// behind.
func (c *Change) twin() string {
	other := lowerCase(trimFilter(c.Filter))
	if other == c.Filter || !c.Visible(other) {
		return ""
	}
	if p := c.stillAllowed(other, other); p != "" {
		return fmt.Sprintf("%q is still delivered under the reservation on %.120q, which is spelt almost alike%s",
			p, other, didYouMean(other))
	}
	return ""
}

// partOfOne warns of a withdrawal on some topics of what looks like one person's reservation: home/7/kwh of home/7/#.
// One on a member of a fleet, such as cars/7/# of cars/#, is the usual case, and is told by the id that it adds.
func (c *Change) partOfOne(ctx context.Context, log *logProbe) string {
	const sample = 100
	f := c.Filter
	for _, r := range slices.Backward(c.reserved().overlapping(f)) {
		owner := strings.TrimSuffix(string(r.Filter), "#")
		added, within := strings.CutPrefix(string(f), owner)
		if !isOpen(r.Filter) || depth(r.Filter) < 3 || !within || strings.ContainsAny(added, "0123456789") ||
			!c.Visible(r.Filter) {
			continue
		}
		p := c.stillAllowed(r.Filter, r.Filter)
		if p == "" {
			continue
		}
		logged := log.topics(ctx, r.Filter, sample)
		if len(logged) == 0 || len(logged) == sample ||
			slices.ContainsFunc(logged, func(topic policies.Filter) bool { return !f.Covers(topic) }) {
			return fmt.Sprintf("%.120q is only part of the reservation on %.120q, which still allows %q on its "+
				"other topics; if all of them were meant, withdraw on %.120q", f, r.Filter, p, r.Filter)
		}
	}
	return ""
}

// nothingToWithdraw warns of purposes that no reservation there allows, since another one was probably meant.
func (c *Change) nothingToWithdraw() string {
	const mostRead, mostNamed = 4096, 16
	var allowed []policies.Purpose
	read := 0
	for r := range c.Before.Overlapping(c.Filter) {
		read++
		if read > mostRead {
			return ""
		}
		for _, p := range r.Allow {
			if at, known := slices.BinarySearch(allowed, p); !known {
				allowed = slices.Insert(allowed, at, p)
			}
		}
	}
	idle := slices.DeleteFunc(slices.Clone(c.Purposes), func(p policies.Purpose) bool {
		return len(Common(c.Before.Policy().Hierarchy, []policies.Purpose{p}, allowed)) > 0
	})
	if len(idle) == 0 || len(allowed) == 0 {
		return ""
	}
	return fmt.Sprintf("no reservation on %.120q allows %s, so withdrawing that stops nothing there now; the "+
		"reservations allow %s",
		c.Filter, quoted(idle), quoted(allowed[:min(len(allowed), mostNamed)]))
}
