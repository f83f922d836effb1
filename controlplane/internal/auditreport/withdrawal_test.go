package auditreport

import (
	"cmp"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

const (
	car7     policies.Filter = "cars/7/#"
	location string          = "cars/7/location"
)

// story is what happens after revision 2 has reserved car7, and one message has been delivered for marketing/mail.
type story struct {
	name     string
	tell     func(f *fixture)
	topic    policies.Filter // car7 unless given
	purpose  string          // marketing unless given
	revision uint64
	outcome  Outcome
	counts   WithdrawalCounts
	says     string // in every format
}

func (f *fixture) withdraw() { f.change(policies.Withdraw, car7, "marketing") }

func (f *fixture) deliver(purpose policies.Purpose, edits ...func(*policies.Decision)) {
	d := f.delivery(location, purpose)
	for _, edit := range edits {
		edit(&d)
	}
	f.log(d)
}

func stampedIn(wait time.Duration) func(*policies.Decision) {
	return func(d *policies.Decision) { d.First, d.Last = d.First.Add(wait), d.Last.Add(wait) }
}

func underFirstConsent(d *policies.Decision) { d.Revision = 2 }
func asPublished(d *policies.Decision)       { d.Revision, d.Basis = 2, policies.BasisPublished }
func denied(d *policies.Decision)            { d.Verdict = policies.Verdict{Reason: policies.ReasonProhibited} }

var underMarketing = policies.Declaration{Name: "research", AlsoUnder: []policies.Purpose{"marketing"}}

var storiesOfDeliveries = []story{
	{name: "denials and other purposes", outcome: Held, counts: WithdrawalCounts{Denied: 1},
		says: "nothing was delivered",
		tell: func(f *fixture) {
			f.deliver("marketing", denied)
			f.withdraw()
			f.deliver("marketing/mail", denied)
			f.deliver("research")
			f.deliver("marketingplus")
			f.log(f.delivery("cars/8/location", "marketing"))
		}},
	{name: "a wider withdrawal", outcome: Held, tell: func(f *fixture) { f.change(policies.Withdraw, "cars/#", "*") }},
	{name: "a delivery whose clock says before", outcome: Violated, counts: WithdrawalCounts{Forbidden: 1},
		says: "DID NOT HOLD", tell: func(f *fixture) {
			f.withdraw()
			f.deliver("marketing/mail", stampedIn(-time.Hour))
		}},
	{name: "a delivery while it was being committed", outcome: Held, tell: func(f *fixture) {
		f.withdraw()
		f.deliver("marketing", underFirstConsent)
	}},
	{name: "an old revision long after", outcome: Unproven, counts: WithdrawalCounts{Doubtful: 1},
		says: "A clock was wrong",
		tell: func(f *fixture) {
			f.withdraw()
			f.deliver("marketing", underFirstConsent, stampedIn(time.Hour))
		}},
	{name: "a stored message long after", outcome: Unproven, counts: WithdrawalCounts{Doubtful: 1},
		tell: func(f *fixture) {
			f.withdraw()
			f.deliver("marketing", asPublished, stampedIn(time.Hour))
		}},
	{name: "further purposes", outcome: Violated, counts: WithdrawalCounts{Forbidden: 1}, tell: func(f *fixture) {
		f.withdraw()
		f.deliver("research", func(d *policies.Decision) { d.Detail = "also for marketing, marketing/mail" })
	}},
	{name: "no purpose", outcome: Violated, counts: WithdrawalCounts{Forbidden: 1}, tell: func(f *fixture) {
		f.withdraw()
		f.deliver("")
	}},
	{name: "a further parent", outcome: Violated, counts: WithdrawalCounts{Forbidden: 1}, tell: func(f *fixture) {
		f.withdraw()
		f.deliver("research")
		f.declare(policies.Declaration{Name: "marketing"}, underMarketing)
		f.deliver("research")
	}},
	{name: "a purpose above", purpose: "marketing/mail", outcome: Unproven, counts: WithdrawalCounts{Above: 1},
		says: "wider purpose", tell: func(f *fixture) {
			f.change(policies.Withdraw, car7, "marketing/mail")
			f.deliver("marketing")
		}},
	{name: "a prohibited ancestor", purpose: "marketing/mail", outcome: Violated,
		counts: WithdrawalCounts{Forbidden: 1},
		tell: func(f *fixture) {
			setting := policies.Change{Kind: policies.SetSetting, Key: "prohibit_ancestors", Value: "true"}
			f.commit(store.Record{Change: setting})
			f.change(policies.Withdraw, car7, "marketing/mail")
			f.deliver("marketing")
		}},
	{name: "damaged rows", outcome: Unproven, says: "This report is incomplete", tell: func(f *fixture) {
		f.withdraw()
		f.deliver("marketing")
		f.damageLastBatch()
	}},
	{name: "pruned rows", outcome: Unproven, says: "may have been pruned", tell: func(f *fixture) {
		f.withdraw()
		f.deliver("marketing")
		_, err := f.Seal(f.tb.Context())
		f.must(err)
		_, err = f.Decisions.Prune(f.tb.Context(), time.Now())
		f.must(err)
	}},
}

func (f *fixture) withdrawAndLift() {
	f.withdraw()
	f.change(policies.Lift, car7)
}

var storiesOfEnds = []story{
	{name: "lifted", outcome: Lifted, counts: WithdrawalCounts{AllowedAgain: 1}, says: "dpo lifted the withdrawal",
		tell: func(f *fixture) {
			f.withdrawAndLift()
			f.deliver("marketing")
		}},
	{name: "lifted under a wider one", outcome: Violated, counts: WithdrawalCounts{Forbidden: 1},
		tell: func(f *fixture) {
			f.change(policies.Withdraw, "cars/#", "marketing")
			f.withdrawAndLift()
			f.deliver("marketing")
		}},
	{name: "reserved again", outcome: Violated, counts: WithdrawalCounts{Forbidden: 1}, tell: func(f *fixture) {
		f.withdraw()
		f.change(policies.Reserve, car7, "marketing")
		f.deliver("marketing")
	}},
	{name: "a stored message after the end", outcome: Lifted, counts: WithdrawalCounts{AllowedAgain: 1},
		tell: func(f *fixture) {
			f.withdrawAndLift()
			f.deliver("marketing", asPublished)
		}},
	{name: "a run across it", outcome: Lifted, counts: WithdrawalCounts{AllowedAgain: 2}, says: "counted whole",
		tell: func(f *fixture) {
			run := f.delivery(location, "marketing")
			f.withdrawAndLift()
			run.Count, run.Last = 2, time.Now()
			f.log(run)
		}},
	{name: "cleared", outcome: Unproven, says: "more may have gone out", tell: func(f *fixture) {
		f.withdraw()
		f.change(policies.Clear, "")
	}},
	{name: "a purpose moved out", outcome: Lifted, counts: WithdrawalCounts{AllowedAgain: 1}, says: "change of policy",
		tell: func(f *fixture) {
			f.declare(policies.Declaration{Name: "marketing"}, underMarketing)
			f.withdraw()
			f.declare(policies.Declaration{Name: "marketing"})
			f.deliver("research")
		}},
	{name: "the second of two", outcome: Held, says: "ask for revision 3", tell: twice},
	{name: "the first of two", revision: 3, outcome: Lifted, counts: WithdrawalCounts{AllowedAgain: 1}, tell: twice},
	{name: "between two", revision: 4, outcome: NoWithdrawal, tell: twice},
}

func twice(f *fixture) {
	f.withdrawAndLift()
	f.deliver("marketing")
	f.withdraw()
}

var storiesOfSlips = []story{
	{name: "none", outcome: NoWithdrawal, says: "proves nothing", tell: func(*fixture) {}},
	{name: "asked for more topics", topic: "cars/#", outcome: NoWithdrawal, says: "cars/7/#",
		tell: (*fixture).withdraw},
	{name: "asked for all purposes", purpose: "*", outcome: NoWithdrawal, says: "did you mean",
		tell: (*fixture).withdraw},
	{name: "asked with a slip", topic: "Cars/7/#", outcome: NoWithdrawal,
		says: "did you mean the withdrawal of marketing",
		tell: (*fixture).withdraw},
	{name: "asked for too little", topic: "cars/7", outcome: Unproven, says: "did you mean", tell: (*fixture).withdraw},
	{name: "made on too little", topic: "cars/7", outcome: Unproven, says: "stops short", tell: func(f *fixture) {
		f.change(policies.Withdraw, "cars/7", "marketing")
		f.deliver("marketing")
	}},
	{name: "made with a slip", topic: "Cars/7/#", outcome: Unproven, says: "did you mean", tell: func(f *fixture) {
		f.change(policies.Withdraw, "Cars/7/#", "marketing")
	}},
	{name: "made for a misspelt purpose", purpose: "marketinq", outcome: Unproven, says: "may not be the purpose",
		tell: func(f *fixture) { f.change(policies.Withdraw, car7, "marketinq") }},
}

func (s *story) check(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.change(policies.Reserve, car7, "marketing", "research")
	f.deliver("marketing/mail")
	s.tell(f)
	drawUp := func() Document {
		return f.withdrawal(cmp.Or(s.topic, car7), cmp.Or(s.purpose, "marketing"), s.revision)
	}
	var r WithdrawalReport
	f.read(drawUp(), &r)
	if r.Result != s.outcome || r.Counts != s.counts {
		t.Errorf("got %s with %+v, want %s with %+v: %s %q",
			r.Result, r.Counts, s.outcome, s.counts, r.Summary, r.Limits)
	}
	if s.outcome == Held && (r.LastBefore == nil || r.LastBefore.Revision >= r.Withdrawal.Revision) {
		t.Errorf("the last delivery before revision %d is %+v", r.Withdrawal.Revision, r.LastBefore)
	}
	for _, format := range formats {
		text := f.write(drawUp(), format)
		if !strings.Contains(text, s.says) || !strings.Contains(text, string(s.outcome)) {
			t.Errorf("%s does not say %q and %q:\n%s", format, s.says, s.outcome, text)
		}
	}
}

func TestAWithdrawalReportGivesNoFalseProof(t *testing.T) {
	for _, stories := range [][]story{storiesOfDeliveries, storiesOfEnds, storiesOfSlips} {
		for _, s := range stories {
			t.Run(s.name, s.check)
		}
	}
}
