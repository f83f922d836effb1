package audit

import (
	"testing"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

func TestReplayJudgesEachRowByItsRevisionAndTime(t *testing.T) {
	t.Parallel()
	f, now := newFixture(t, ""), time.Now()
	expiry := now.Add(time.Hour)
	f.reserve("t/#", expiry, "a")      // revision 2
	f.reserve("t/#", time.Time{}, "b") // revision 3
	denied := func(reason policies.Reason) policies.Verdict { return policies.Verdict{Reason: reason} }
	cases := map[string]struct {
		edit  func(*policies.Decision)
		wrong bool
	}{
		"right":                  {func(*policies.Decision) {}, false},
		"at a later revision":    {func(d *policies.Decision) { d.Revision = 3 }, true},
		"at no revision":         {func(d *policies.Decision) { d.Revision = 4 }, true},
		"past the expiry":        {func(d *policies.Decision) { d.Last = expiry }, true},
		"denied once expired":    {func(d *policies.Decision) { d.First, d.Last, d.Verdict = expiry, expiry, denied("not_allowed") }, false},
		"wrongly denied":         {func(d *policies.Decision) { d.Verdict = denied("not_allowed") }, true},
		"a wrong second purpose": {func(d *policies.Decision) { d.Detail = "also for b" }, true},
		"published in time":      {func(d *policies.Decision) { d.Basis, d.First, d.Last = policies.BasisPublished, expiry, expiry }, false},
		"published and banned":   {func(d *policies.Decision) { d.Basis, d.Purpose = policies.BasisPublished, "b" }, true},
		"narrowed":               {func(d *policies.Decision) { d.Basis, d.Verdict = policies.BasisMessage, denied("prohibited") }, false},
		"widened":                {func(d *policies.Decision) { d.Basis, d.Purpose = policies.BasisMessage, "b" }, true},
		"denied by roles":        {func(d *policies.Decision) { d.Verdict = denied("not_authorized") }, false},
		"allowed in disguise":    {func(d *policies.Decision) { d.Reason = "not_authorized"; d.Purpose = "b" }, true},
	}
	for name, c := range cases {
		d := delivery("t/1", now)
		d.Client = name
		c.edit(&d)
		f.log(d)
	}
	r, err := f.Replay(t.Context(), Selection{}, func(uint64) {})
	f.must(err)
	found, accounted := map[string]bool{}, r.Checked+1 // the row of no revision is in neither count
	for _, d := range r.Disagreements {
		found[d.Decision.Client] = true
	}
	for name, c := range cases {
		if found[name] != c.wrong {
			t.Errorf("%s: disagreement is %v", name, found[name])
		}
	}
	for _, u := range r.Unchecked {
		accounted += u.Rows
	}
	if r.OK || accounted != uint64(len(cases)) {
		t.Errorf("ok is %v, and %d of %d rows are accounted for", r.OK, accounted, len(cases))
	}
}
