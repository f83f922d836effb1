package auditreport

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/meant"
	"github.com/telos-mqtt/telos/policies"
)

// limit gives a reason that the log does not prove that the data stopped.
func (p *proof) limit(format string, args ...any) {
	p.Limits = append(p.Limits, fmt.Sprintf(format, args...))
}

// caveat notes what the report cannot know, and the proof does not rest on.
func (p *proof) caveat(format string, args ...any) {
	p.Caveats = append(p.Caveats, fmt.Sprintf(format, args...))
}

func (p *proof) warn(format string, args ...any) {
	p.Warnings = append(p.Warnings, fmt.Sprintf(format, args...))
}

func (p *proof) addLimits(ctx context.Context) error {
	err := p.addBlindTimes(ctx)
	if err != nil {
		return err
	}
	p.Warnings = append(p.Warnings, p.skipped...)
	if !p.Complete {
		p.limit("Some rows of the decision log are damaged, and could not be searched.")
	}
	if p.Counts.Doubtful > 0 {
		p.limit("The log has %s under a revision without the withdrawal, and at a time long after it. A clock was "+
			`wrong, or a server went on without the withdrawal; "telos audit replay" names the rows.`,
			messages(p.Counts.Doubtful))
	}
	if p.Counts.Above > 0 {
		p.limit("Data still went out for a wider purpose, which includes %q: %s since. A withdrawal reaches down, "+
			"not up. Withdraw the wider purpose too, or set --prohibit-ancestors.", p.Purpose, messages(p.Counts.Above))
	}
	p.addUnreserved()
	p.addMisses(ctx)
	return nil
}

// addBlindTimes looks for times at which a delivery would not be in the log. Only a clock can place those.
func (p *proof) addBlindTimes(ctx context.Context) error {
	from, since := p.Withdrawal.Time.Add(-p.coverage.Slack), 0
	err := p.addGaps(ctx, from, time.Time{}, func(gap *logged.Decision) {
		since++
		if since <= mostNamed {
			p.limit("The log has a gap from %s to %s (%s): %s.",
				stamp(gap.First), stamp(gap.Last), gap.Reason, gap.Detail)
		}
	})
	if err != nil {
		return err
	}
	if since > mostNamed {
		p.limit("The log has %d more gaps since the withdrawal.", since-mostNamed)
	}
	p.Limits = append(p.Limits, p.coverage.Unheard...)
	if p.Until.Before(p.Withdrawal.Time) {
		p.limit("Not every node has stored its decisions since the withdrawal yet. Ask again in half a minute.")
	}
	prunedBefore, err := p.trail.PrunedBefore(ctx)
	switch {
	case err != nil:
		return err
	case prunedBefore.After(from):
		p.limit("Decisions before %s may have been pruned, and the withdrawal is older.", stamp(prunedBefore))
	case !prunedBefore.IsZero() && p.LastBefore == nil:
		p.caveat("Decisions before %s may have been pruned, so an earlier delivery may be missing.",
			stamp(prunedBefore))
	}
	earlier := logged.Query{Kinds: []policies.DecisionKind{logged.KindGap}, Since: p.lastDelivery(), Until: from}
	return p.trail.Scan(ctx, earlier, func(gap *logged.Decision) bool {
		p.caveat("The log has a gap from %s (%s), which may hide the last delivery before the withdrawal.",
			stamp(gap.First), gap.Reason)
		return false
	})
}

// lastDelivery returns the time of the last one before the withdrawal, or zero.
func (p *proof) lastDelivery() time.Time {
	if p.LastBefore == nil {
		return time.Time{}
	}
	return p.LastBefore.Last
}

// addUnreserved tells of times at which deliveries may have gone unlogged. While a withdrawal stands, its topics count
// as reserved. The log does not say whether --audit-unreserved was set at the time.
func (p *proof) addUnreserved() {
	const unlogged = "Deliveries on unreserved topics are logged only with --audit-unreserved, so "
	isOpen := func(e era) bool { return !e.reserved }
	open := slices.IndexFunc(p.eras[p.start:], isOpen)
	if open >= 0 {
		p.limit("From revision %d on, no reservation covered all of these topics. "+unlogged+"more may have gone out.",
			p.eras[p.start+open].revision)
	}
	last := min(p.eras.atTime(p.lastDelivery()), p.start-1)
	if slices.ContainsFunc(p.eras[last:p.start], isOpen) {
		p.caveat("Before the withdrawal there was a time when no reservation covered all of these topics. " +
			unlogged + "the last one may be missing.")
	}
}

// addMisses keeps a withdrawal that was made on the wrong filter or purpose from passing for one that held.
func (p *proof) addMisses(ctx context.Context) {
	state := p.trail.Ledger.State().Snapshot
	for _, miss := range meant.Erasure(ctx, state, p.trail, p.Topic) {
		p.limit("These may not be the topics that were meant: %s", miss)
	}
	if p.LastBefore != nil || p.Counts.Denied+p.Counts.Forbidden+p.Counts.AllowedAgain > 0 {
		return
	}
	if !p.wasAllowed && len(p.allowed) > 0 {
		p.limit("This may not be the purpose that was meant: nothing is logged for %q on these topics, and their "+
			"reservations have only allowed others, such as %s.", p.Purpose, inWords(p.allowed, ""))
	} else {
		for _, undeclared := range state.Undeclared(p.Purpose) {
			p.limit("This may not be the purpose that was meant: nothing is logged for it here, and %s", undeclared)
		}
	}
}

func (p *proof) conclude() {
	what := fmt.Sprintf("The withdrawal of %q on %q (revision %d, by %s, at %s)",
		p.Purpose, p.Topic, p.Withdrawal.Revision, p.Withdrawal.Author, stamp(p.Withdrawal.Time))
	switch c := p.Counts; {
	case c.Forbidden > 0:
		p.Result = Violated
		p.Summary = fmt.Sprintf("%s DID NOT HOLD: the log has %s delivered against it.", what, messages(c.Forbidden))
	case len(p.Limits) > 0:
		p.Result = Unproven
		p.Summary = what + " is NOT PROVEN to have stopped the data, although no delivery against it is logged."
	case p.Ended != nil || c.AllowedAgain > 0:
		p.Result, p.Summary = Lifted, what+" held while it was in force."
	default:
		p.Result = Held
		p.Summary = fmt.Sprintf("%s held: up to %s, nothing was delivered for that purpose or any under it.",
			what, stamp(p.Until))
	}
	p.Summary += p.aftermath()
	p.addEarlier()
	if p.straddled {
		p.caveat("A run of equal deliveries began before the withdrawal and outlasted it. It is counted whole.")
	}
	p.caveat(`This report reads the logs, and does not check their hashes; "telos audit verify" does. ` +
		"It cannot know what recipients do with what they already have.")
}

// aftermath says whether the withdrawal has ended, what went out since, and what was denied.
func (p *proof) aftermath() (text string) {
	switch again := messages(p.Counts.AllowedAgain); {
	case p.Ended != nil:
		text = fmt.Sprintf(" It ENDED at %s, when %s %s (revision %d). Delivered since then: %s.",
			stamp(p.Ended.Time), p.Ended.Author, p.Ended.Sentence(), p.Ended.Revision, again)
	case p.Counts.AllowedAgain > 0:
		text = fmt.Sprintf(" A change of policy has taken a purpose OUT OF IT. Delivered for that purpose: %s.", again)
	}
	switch {
	case p.Counts.Denied > 0:
		return text + fmt.Sprintf(" Denied since the withdrawal: %s.", messages(p.Counts.Denied))
	case len(p.Stopped) > 0:
		return text + " No denial is logged, and subscriptions for this purpose were paused or refused as a whole."
	}
	return text + " No denial is logged, as happens when nothing is published or nobody subscribes for it."
}

// addEarlier names the withdrawals that the report leaves out.
func (p *proof) addEarlier() {
	earlier := slices.DeleteFunc(p.eras.withdrawals(), func(place int) bool { return place == p.start })
	for _, place := range earlier[max(len(earlier)-mostNamed, 0):] {
		e := &p.eras[place]
		p.warn("This purpose was also withdrawn on these topics at %s; for a report from then on, ask for revision %d.",
			stamp(e.time), e.revision)
	}
}

// concludeNone says that there is nothing to prove, and what was probably meant.
func (p *proof) concludeNone(ctx context.Context, revision uint64) {
	p.Result = NoWithdrawal
	p.Summary = fmt.Sprintf("There is NO WITHDRAWAL of %q that covers all of %q", p.Purpose, p.Topic)
	if revision != 0 {
		p.Summary += fmt.Sprintf(" at revision %d", revision)
	}
	p.Summary += ", so this report proves nothing."
	p.addEarlier()
	for _, c := range p.others {
		p.warn("did you mean the withdrawal of %s on %.120q, at revision %d?",
			inWords(c.Purposes, ""), c.Filter, c.Revision)
	}
	state := p.trail.Ledger.State().Snapshot
	near := meant.Removal(state, policies.Change{Kind: policies.Lift, Filter: p.Topic}, nil)
	if near != "" && !slices.ContainsFunc(p.others, func(c ConsentChange) bool { return c.Filter == near }) {
		w, _ := state.Withdrawal(near)
		p.warn("did you mean the withdrawal of %s on %.120q?", inWords(w.Purposes, ""), near)
	}
	p.Warnings = append(p.Warnings, meant.Erasure(ctx, state, p.trail, p.Topic)...)
	p.Warnings = append(p.Warnings, state.Undeclared(p.Purpose)...)
}

func messages(n uint64) string {
	if n == 1 {
		return "1 message"
	}
	return strconv.FormatUint(n, 10) + " messages"
}
