package audit

import (
	"cmp"
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

var dawn = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func hour(n float64) time.Time { return dawn.Add(time.Duration(n * float64(time.Hour))) }

// changeLog makes a change log in which revision n is made at hour n.
type changeLog []store.Entry

func (l *changeLog) add(changes ...policies.Change) {
	revision := uint64(1)
	if len(*l) > 0 {
		revision += (*l)[len(*l)-1].Revision
	}
	for i, c := range changes {
		position := store.Position{Revision: revision, Seq: i}
		*l = append(*l, store.Entry{Position: position, At: hour(float64(revision)), Record: store.Record{Change: c}})
	}
}

func (l *changeLog) setPolicy(rules string) {
	l.add(policies.Change{Kind: policies.SetPolicy})
	(*l)[len(*l)-1].Record.Modules = map[string]string{"p.rego": "package telos.policy\n" + rules}
}

func (l changeLog) examiner(t *testing.T) *examiner {
	h, err := readHistory(inTurn(l), func(uint64) {})
	if err != nil {
		t.Fatal(err)
	}
	x, err := newExaminer(t.Context(), h)
	if err != nil {
		t.Fatal(err)
	}
	return x
}

func inTurn[T any](items []T) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for _, item := range items {
			if !yield(item, nil) {
				return
			}
		}
	}
}

func allowing(filter policies.Filter, allow ...policies.Purpose) policies.Change {
	return policies.Change{Kind: policies.Reserve, Filter: filter, Allow: allow}
}

func delivered(topic string, revision uint64, at time.Time) *logged.Decision {
	return &logged.Decision{
		Kind: policies.DecidedDelivery, Client: "c", Topic: topic, Purpose: "a", Revision: revision, Count: 1,
		First: at, Last: at,
		Verdict: policies.Verdict{Allowed: true, Reason: policies.ReasonAllowed},
	}
}

// trialRow is a row under edit. It starts as a right one of revision 2.
type trialRow struct {
	*logged.Decision
	circumstances
}

type edit func(*trialRow)

func at(revision uint64, hours float64) edit {
	return func(r *trialRow) { r.Revision, r.First, r.Last = revision, hour(hours), hour(hours) }
}

func denied(reason policies.Reason) edit {
	return func(r *trialRow) { r.Verdict = policies.Verdict{Reason: reason} }
}

// published says when the message came, which was under revision 2.
func published(hours float64) edit {
	return func(r *trialRow) { r.publishedRevision, r.publishedAt = 2, hour(hours) }
}

func narrowed(allow policies.Purpose) edit {
	return func(r *trialRow) { r.narrowing = []policies.Terms{{Allow: []policies.Purpose{allow}}} }
}

func until(hours float64) edit        { return func(r *trialRow) { r.Last = hour(hours) } }
func on(topic string) edit            { return func(r *trialRow) { r.Topic = topic } }
func to(principal string) edit        { return func(r *trialRow) { r.Principal = principal } }
func by(basis policies.Basis) edit    { return func(r *trialRow) { r.Basis = basis } }
func via(filter policies.Filter) edit { return func(r *trialRow) { r.filter = filter } }
func released(r *trialRow)            { r.logged = false }
func clustered(r *trialRow)           { r.Node = "n" }
func withToken(r *trialRow)           { r.roles = []string{"reader"} }
func alsoForB(r *trialRow)            { r.AlsoFor = []policies.Purpose{"b"} }

func TestReplayChecksAllThatDecidedARow(t *testing.T) {
	t.Parallel()
	var log changeLog
	expiring := allowing("e", "a")
	expiring.ExpiresAt = hour(2.6)
	log.setPolicy(`roles["reader"] := {"subscribe": ["t/{clientid}", "t/1"], "purposes": ["a"]}`)
	log.add(allowing("t/#", "a"), allowing("gone", "a"), allowing("late", "b"), expiring, // 2
		policies.Change{Kind: policies.PutPrincipal, Principal: "ann", Roles: []string{"reader"}})
	log.add(allowing("late", "a"), policies.Change{Kind: policies.Unreserve, Filter: "gone"}, // 3
		policies.Change{Kind: policies.DeletePrincipal, Principal: "ann"})
	log.add(policies.Change{Kind: policies.SetSetting, Key: "mode", Value: "subscribe"})                // 4
	log.add(policies.Change{Kind: policies.Withdraw, Filter: "t/2", Purposes: []policies.Purpose{"a"}}) // 5
	x := log.examiner(t)

	const wrong, second = "wrong", 1.0 / 3600
	for name, c := range map[string]struct {
		edits []edit
		want  string
	}{
		"right":                  {nil, ""},
		"wrongly denied":         {[]edit{denied("not_allowed")}, wrong},
		"a wrong second purpose": {[]edit{alsoForB}, wrong},
		"past the expiry":        {[]edit{on("e"), until(2.6)}, wrong},
		"denied once expired":    {[]edit{on("e"), at(2, 2.6), denied("not_allowed")}, ""},

		"at no revision":             {[]edit{at(6, 6.5)}, wrong},
		"before its revision":        {[]edit{at(3, 2.5)}, wrong},
		"just after the next":        {[]edit{at(2, 3+5*second)}, ""},
		"long after the next":        {[]edit{at(2, 3+20*second)}, wrong},
		"within a lease":             {[]edit{at(2, 3+20*second), clustered}, ""},
		"after a lease":              {[]edit{at(2, 3+40*second), clustered}, wrong},
		"a run across other changes": {[]edit{until(5.5), via("t/1")}, ""},
		"a run across a withdrawal":  {[]edit{on("t/2"), until(5.5)}, wrong},

		"granted":                    {[]edit{to("ann"), on("t/c")}, ""},
		"not granted":                {[]edit{to("ann"), on("t/d")}, wrong},
		"rightly unauthorized":       {[]edit{to("ann"), on("t/d"), denied("not_authorized")}, ""},
		"wrongly unauthorized":       {[]edit{to("ann"), denied("not_authorized")}, wrong},
		"to a deleted principal":     {[]edit{to("ann"), at(3, 3.5)}, wrong},
		"granted by a token":         {[]edit{to("bob"), withToken}, ""},
		"perhaps granted by a token": {[]edit{to("bob"), released}, byRoles},
		"a token does not consent":   {[]edit{to("bob"), released, on("late")}, wrong},
		"anonymous and unauthorized": {[]edit{denied("not_authorized")}, byFlags},

		"narrowed":             {[]edit{narrowed("b"), by("message"), denied("not_allowed")}, ""},
		"past its narrowing":   {[]edit{narrowed("b")}, wrong},
		"narrowed by nothing":  {[]edit{by("message"), denied("not_allowed")}, wrong},
		"narrowed, not logged": {[]edit{by("message"), denied("prohibited"), released}, byPublisher},
		"widened, not logged":  {[]edit{by("message"), on("late"), released}, wrong},

		"consent came too late": {[]edit{on("late"), at(3, 3.5), published(2.5)}, wrong},
		"denied as published": {
			[]edit{on("late"), at(2, 3.5), published(2.5), by("published"), denied("not_allowed")}, "",
		},
		"allowed as published":        {[]edit{on("gone"), at(2, 3.5), published(2.5), by("published")}, ""},
		"published at another time":   {[]edit{at(3, 3.5), published(3.4)}, wrong},
		"published, no time logged":   {[]edit{on("gone"), at(2, 3.5), by("published"), released}, byPublication},
		"published, withdrawn since":  {[]edit{on("t/2"), at(2, 5.5), by("published"), released}, wrong},
		"not paused":                  {[]edit{at(4, 4.5), via("t/#")}, ""},
		"paused":                      {[]edit{at(5, 5.5), via("t/#"), denied("paused")}, ""},
		"past a pause":                {[]edit{at(5, 5.5), via("t/+")}, wrong},
		"just before the pause":       {[]edit{at(5, 5+second), via("t/+")}, ""},
		"paused without cause":        {[]edit{at(5, 5.5), via("t/1/#"), denied("paused")}, wrong},
		"paused in another mode":      {[]edit{via("#"), denied("paused")}, wrong},
		"paused, with no filter kept": {[]edit{at(5, 5.5), denied("paused"), released}, byPause},
	} {
		row := trialRow{delivered("t/1", 2, hour(2.5)), circumstances{logged: true}}
		for _, edit := range c.edits {
			edit(&row)
		}
		o, err := x.examine(t.Context(), row.Decision, row.circumstances)
		got := o.unchecked
		if o.objection != "" {
			got = wrong
		}
		if err != nil || got != c.want {
			t.Errorf("%s: %+v, %v; want %q", name, o, err, c.want)
		}
	}
}

func TestABulkChangeHasLongerToComeIntoForce(t *testing.T) {
	var log changeLog
	log.add(allowing("t", "a"))
	log.add(slices.Repeat([]policies.Change{allowing("t", "a")}, 60_000)...)
	x := log.examiner(t)
	during, after := x.inForce(hour(2).Add(time.Minute), false), x.inForce(hour(2).Add(2*time.Minute), false)
	if during != (window{1, 2}) || after != (window{2, 2}) {
		t.Errorf("in force: %v, then %v", during, after)
	}
}

func TestTheHistoryDecidesAndPausesAsEachSnapshotDid(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(1, 2))
	path := func(levels ...string) string {
		parts := make([]string, 1+random.IntN(3))
		for i := range parts {
			parts[i] = levels[random.IntN(len(levels))]
		}
		return cmp.Or(strings.Join(parts, "/"), "/")
	}
	filter := func() policies.Filter {
		return policies.Filter(path("a", "a!", "", "$s", "+") + []string{"", "/#"}[random.IntN(2)])
	}
	kinds := strings.Fields("reserve reserve reserve reserve reserve unreserve withdraw lift")
	var log changeLog
	snapshots, used := []*policies.Snapshot{policies.NewSnapshot(policies.Options{NoCache: true})},
		[]policies.Filter{"#"}
	for revision := range uint64(150) {
		used = append(used, filter())
		c := allowing(used[max(len(used)-1-random.IntN(4), 0)], []policies.Purpose{"a", "a", "b"}[random.IntN(3)])
		c.Kind, c.Purposes = policies.ChangeKind(kinds[random.IntN(len(kinds))]), c.Allow
		if random.IntN(4) == 0 {
			c.ExpiresAt = hour(float64(random.IntN(4)))
		}
		changes := []policies.Change{c}
		if revision%25 == 24 {
			changes = slices.Insert(changes, random.IntN(2), policies.Change{Kind: policies.Clear})
		}
		log.add(changes...)
		snapshots = append(snapshots, snapshots[revision].Apply(revision+1, changes...))
	}
	x, outcomes := log.examiner(t), map[bool]int{}
	for i := range 1500 {
		revision, now := uint64(min(i/10+random.IntN(3), 150)), hour(float64(random.IntN(4)))
		d := regopolicy.Delivery{Topic: path("a", "a!", "", "$s", "z"), Purpose: "a"}
		if err := x.load(t.Context(), &d.Now, revision, now, d.Topic); err != nil {
			t.Fatal(err)
		}
		got, err := x.judge.Decide(t.Context(), &d)
		if want := snapshots[revision].Decide(d.Topic, "a", now); err != nil || got.Verdict != want {
			t.Fatalf("%q at revision %d: %v, %v; want %v", d.Topic, revision, got, err, want)
		}
		subscription := used[random.IntN(12)]
		topic, err := x.pauses.deniedTopic(t.Context(), subscribed{subscription, "a"}, revision, now)
		example, want := snapshots[revision].AnyDenied(subscription, "a", now)
		outcomes[want]++
		if err != nil || (topic != "") != want {
			t.Fatalf("%q at revision %d: %q is denied, %v; want %v", subscription, revision, topic, err, example)
		}
	}
	if min(outcomes[true], outcomes[false]) < 200 {
		t.Errorf("too one-sided: %v", outcomes)
	}
}

// fleetLogs returns the logs of a fleet in which every tenth row comes at a new revision.
func fleetLogs(reservations, devices, rows int) (changeLog, iter.Seq2[*logged.Decision, error]) {
	var log changeLog
	log.setPolicy(`roles["reader"] := {"subscribe": ["cars/#"], "purposes": ["a"]}
		findings contains "to c" if input.decision.client == "c"`)
	reserve := func(car int) policies.Change { return allowing(policies.Filter(fmt.Sprintf("cars/%d/#", car)), "a") }
	all := []policies.Change{{Kind: policies.PutPrincipal, Principal: "ann", Roles: []string{"reader"}}}
	for car := range reservations {
		all = append(all, reserve(car))
	}
	log.add(all...)
	for i := range rows / 10 {
		log.add(reserve(i % devices))
	}
	return log, func(yield func(*logged.Decision, error) bool) {
		for i := range rows {
			revision := 2 + i/10
			d := delivered(fmt.Sprintf("cars/%d/gps", i*7919%devices), uint64(revision), hour(float64(revision)+0.5))
			d.Principal = "ann"
			if !yield(d, nil) {
				return
			}
		}
	}
}

func TestReplayNeedsOnlyTheTwoLogs(t *testing.T) {
	t.Parallel()
	log, rows := fleetLogs(100, 101, 202) // one car has no reservation
	r, err := ReplayLogs(t.Context(), inTurn(log), rows, 0, func(uint64) {})
	if err != nil || r.OK || r.Checked != 202 || r.DisagreementCount != 2 || len(r.Findings) != 1 ||
		r.Findings[0].Rows != 202 {
		t.Errorf("%+v, %v", r, err)
	}
	if _, err := ReplayLogs(t.Context(), inTurn(log[1:]), rows, 0, func(uint64) {}); err == nil ||
		!strings.Contains(err.Error(), "0 to 2") {
		t.Errorf("a change log without its start gave %v", err)
	}
}

func BenchmarkReplayOfAFleet(b *testing.B) {
	const rowCount = 600_000
	for _, size := range [][2]int{{1000, 1000}, {50_000, 50_000}, {1_000_000, 1000}, {1_000_000, 1_000_000}} {
		b.Run(fmt.Sprintf("%d reservations, %d devices", size[0], size[1]), func(b *testing.B) {
			log, rows := fleetLogs(size[0], size[1], rowCount)
			var firstRow time.Time
			for b.Loop() {
				r, err := ReplayLogs(b.Context(), inTurn(log), rows, 0, func(done uint64) {
					if done == 1 {
						firstRow = time.Now()
					}
				})
				if err != nil || !r.OK || r.Checked != rowCount {
					b.Fatalf("%+v, %v", r, err)
				}
			}
			b.ReportMetric(float64(time.Since(firstRow))/rowCount, "ns/row")
		})
	}
}
