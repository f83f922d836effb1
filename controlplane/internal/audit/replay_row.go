package audit

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/policies"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

// Why a row cannot be decided again in full.
const (
	notADelivery = "not about a message: the Rego decides topics, and these rows concern filters, commands and " +
		"refused publishes"
	byFlags = "denied to an anonymous client, which goes by the server's flags and its listener"
	byRoles = "not granted by the principal's stored roles; a token may have carried others, which these rows " +
		"do not hold"
	byPause = "decided in subscribe mode, and these rows do not hold the subscription's filter; checked in all " +
		"but the pause"
	byPublisher = "decided by the publisher's own narrowing, which these rows do not hold; checked only that the " +
		"Rego allows them"
	byPublication = "allowed by the consent at publication, whose exact time these rows do not hold; checked as of " +
		"that revision's making"
)

// circumstances are what decided a delivery beside its topic, purpose, revision and time.
type circumstances struct {
	// logged says that the row is of a format that holds all of these, so that an empty one means there was none.
	logged            bool
	roles             []string        // that came with the login
	filter            policies.Filter // of the subscription, in subscribe mode
	narrowing         []policies.Terms
	publishedRevision uint64
	publishedAt       time.Time // zero if the message was published under the consent of the row's own revision
}

// circumstancesOf returns those that a row holds.
func circumstancesOf(d *logged.Decision, complete bool) circumstances {
	if g := d.Grounds; g != nil {
		return circumstances{true, g.Roles, g.Filter, g.Narrowing, g.PublishedRevision, g.PublishedAt}
	}
	return circumstances{logged: complete}
}

// opinion is what replay makes of a row.
type opinion struct {
	objection string           // why the row cannot be right, or ""
	rego      policies.Verdict // what the Rego says instead
	unchecked string           // why it could be checked only in part, or ""
}

// examiner decides rows again.
type examiner struct {
	*history
	judge  *regopolicy.Judge
	pauses pauses

	// The row in hand.
	row *logged.Decision
	circumstances
	delivery  regopolicy.Delivery
	published regopolicy.Moment
}

// footing is the revisions that one decision rests on. A pause is reviewed just after its revision is swapped in, so
// for a moment the two may differ.
type footing struct{ state, pause uint64 }

func newExaminer(ctx context.Context, h *history) (*examiner, error) {
	judge, err := regopolicy.NewJudge(ctx)
	return &examiner{
		history: h, judge: judge, pauses: pauses{history: h, judge: judge, known: map[subscribed]*pauseSearch{}},
	}, err
}

// examine decides a row again at its first and its last time.
func (x *examiner) examine(ctx context.Context, d *logged.Decision, c circumstances) (opinion, error) {
	x.row, x.circumstances = d, c
	if highest := max(d.Revision, c.publishedRevision); highest > x.latest() {
		return opinion{objection: fmt.Sprintf("there is no revision %d", highest)}, nil
	}
	if d.Kind != policies.DecidedDelivery {
		return opinion{unchecked: notADelivery}, nil
	}
	if objection := x.checkTimes(); objection != "" {
		return opinion{objection: objection}, nil
	}
	if d.Principal == "" && d.Verdict == (policies.Verdict{Reason: policies.ReasonNotAuthorized}) {
		return opinion{unchecked: byFlags}, nil
	}
	if err := x.loadPublication(ctx); err != nil {
		return opinion{}, err
	}

	// With the basis "published" a row names the revision of the publication, and the present one goes by its time.
	open, own := x.inForce(d.First, d.Node != ""), d.Basis != policies.BasisPublished
	usual := footing{d.Revision, d.Revision}
	if !own {
		usual = footing{open.newest, open.newest}
	}
	first, usual, err := x.search(ctx, d.First, usual, open, own)
	if err != nil || first.objection != "" || d.Last.Equal(d.First) {
		return first, err
	}

	// A run of equal decisions goes on across revisions, and a reservation may expire during it.
	open = x.inForce(d.Last, d.Node != "")
	if own {
		open.oldest = max(open.oldest, d.Revision)
	}
	if usual.state < open.oldest {
		usual = footing{open.oldest, open.oldest}
	}
	last, _, err := x.search(ctx, d.Last, usual, open, false)
	last.unchecked = cmp.Or(first.unchecked, last.unchecked)
	return last, err
}

// checkTimes objects unless the row's revisions were in force at its times.
func (x *examiner) checkTimes() string {
	check := func(revision uint64, at time.Time, mayBeOld bool) string {
		switch open := x.inForce(at, x.row.Node != ""); {
		case revision > open.newest:
			return fmt.Sprintf("revision %d was not in force at %s: it was made at %s", revision, stamp(at),
				stamp(x.madeAt(revision)))
		case revision < open.oldest && !mayBeOld:
			return fmt.Sprintf("revision %d was not in force at %s: revision %d had been made at %s",
				revision, stamp(at), open.oldest, stamp(x.madeAt(open.oldest)))
		}
		return ""
	}
	objection := check(x.row.Revision, x.row.First, x.row.Basis == policies.BasisPublished)
	if objection != "" || x.publishedAt.IsZero() {
		return objection
	}
	return check(x.publishedRevision, x.publishedAt, false)
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func (x *examiner) loadPublication(ctx context.Context) error {
	d := x.row
	revision, at := x.publishedRevision, x.publishedAt
	// Where the time is missing, this helps: what was allowed at publication was allowed before it, and what was
	// denied is denied after it.
	switch {
	case !at.IsZero():
	case d.Basis != policies.BasisPublished:
		x.delivery.Published = nil
		return nil
	case d.Allowed:
		revision, at = d.Revision, x.madeAt(d.Revision)
	default:
		revision, at = d.Revision, d.First
	}
	x.delivery.Published = &x.published
	return x.load(ctx, &x.published, revision, at, d.Topic)
}

// search looks for a footing on which the Rego agrees with the row: the usual one, then each that was open. If there
// is none it returns the opinion on the usual one. With keepState only the pause may rest on another revision.
func (x *examiner) search(
	ctx context.Context, at time.Time, usual footing, open window, keepState bool,
) (opinion, footing, error) {
	expected, err := x.try(ctx, at, usual)
	if err != nil || expected.objection == "" || keepState && x.filter == "" {
		return expected, usual, err
	}
	for next := open.newest + 1; next > open.oldest; next-- {
		other := footing{next - 1, next - 1}
		if keepState {
			other.state = usual.state
		}
		o, err := x.try(ctx, at, other)
		if err != nil || o.objection == "" {
			return o, other, err
		}
	}
	return expected, usual, nil
}

// try compares the row with the Rego's ruling on each of its purposes.
func (x *examiner) try(ctx context.Context, at time.Time, on footing) (o opinion, err error) {
	d := x.row
	for i, purpose := range d.Purposes() {
		// The filter is that of the first purpose's subscription.
		ruling, lenient, err := x.rule(ctx, purpose, at, on, i == 0)
		if err != nil {
			return o, err
		}
		agrees, unchecked := ruling.Allowed, ""
		if i == 0 {
			agrees, unchecked = x.compare(ruling, on)
		}
		o.unchecked = cmp.Or(o.unchecked, lenient, unchecked)
		if !agrees {
			o.rego, o.objection = ruling.Verdict, fmt.Sprintf("the log says %s, but for %q at %s the Rego of "+
				"revision %d says %s",
				inWords(d.Verdict, d.Basis), purpose, stamp(at), on.state, inWords(ruling.Verdict, ruling.Basis))
			break
		}
	}
	return o, nil
}

// compare says whether the row agrees with a ruling, as far as the row holds what decided it.
func (x *examiner) compare(ruling regopolicy.Ruling, on footing) (agrees bool, unchecked string) {
	d := x.row
	same := ruling == regopolicy.Ruling{Verdict: d.Verdict, Basis: d.Basis}
	mayPause := x.filter == "" && x.subscribeMode(on.pause)
	switch {
	case !x.logged && d.Verdict == policies.Verdict{Reason: policies.ReasonPaused}:
		return ruling.Allowed, byPause
	case !x.logged && d.Basis == policies.BasisMessage:
		return ruling.Allowed, byPublisher
	case d.Allowed && d.Basis == policies.BasisPublished && x.publishedAt.IsZero():
		return same, byPublication
	case d.Allowed && mayPause:
		return same, byPause
	}
	return same, ""
}

func (x *examiner) subscribeMode(revision uint64) bool {
	return x.settings.at(x.ends[revision]).value.Mode == policies.ModeSubscribe
}

// rule asks the Rego. If it had to leave out the roles, lenient says so.
func (x *examiner) rule(
	ctx context.Context, purpose policies.Purpose, at time.Time, on footing, pausable bool,
) (ruling regopolicy.Ruling, lenient string, err error) {
	d, q := x.row, &x.delivery
	q.Topic, q.Purpose, q.Principal, q.Client, q.Narrowing = d.Topic, purpose, d.Principal, d.Client, x.narrowing
	q.Roles, q.Filter = slices.Concat(x.rolesOf(d.Principal, on.state), x.roles), ""
	if err := x.load(ctx, &q.Now, on.state, at, d.Topic); err != nil {
		return ruling, "", err
	}
	if pausable && x.filter != "" && x.subscribeMode(on.pause) {
		denied, err := x.pauses.deniedTopic(ctx, subscribed{x.filter, purpose}, on.pause, at)
		if err != nil {
			return ruling, "", err
		}
		if denied != "" {
			return x.rulePaused(ctx)
		}
	}
	ruling, err = x.judge.Decide(ctx, q)
	if err == nil && !x.logged && ruling.Reason == policies.ReasonNotAuthorized && ruling.Verdict != d.Verdict {
		q.Principal, lenient = "", byRoles
		ruling, err = x.judge.Decide(ctx, q)
	}
	return ruling, lenient, err
}

// rulePaused rules on the delivery in hand, given that the Rego denies a topic of the subscription's filter. A topic
// that is plainly denied stands in for that one, which may be denied under another revision.
func (x *examiner) rulePaused(ctx context.Context) (regopolicy.Ruling, string, error) {
	const standIn = "$" + unspelt
	q := &x.delivery
	q.Filter, q.Now.Settings.Mode = standIn, policies.ModeSubscribe
	q.Now.Reservations = append(q.Now.Reservations, policies.Reservation{Filter: standIn})
	ruling, err := x.judge.Decide(ctx, q)
	return ruling, "", err
}

func inWords(v policies.Verdict, basis policies.Basis) string {
	outcome, why := "denied", string(v.Reason)
	if v.Allowed {
		outcome = "delivered"
	}
	if basis != policies.BasisCurrent {
		why += ", basis " + string(basis)
	}
	return fmt.Sprintf("%s (%s)", outcome, why)
}
