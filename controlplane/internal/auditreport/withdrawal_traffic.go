package auditreport

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strconv"

	"github.com/telos-mqtt/telos/controlplane/internal/audit"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/spill"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// mostStoppages bounds a list that explains a proof, and is no part of it.
const mostStoppages = 1000

func (p *proof) addTraffic(ctx context.Context) error {
	var d logged.Decision
	return p.scanDeliveries(ctx, logged.Query{Topics: []policies.Filter{p.Topic}}, func(table *logged.Table) {
		for i := range table.Rows {
			table.Decision(&table.Rows[i], &d)
			if d.Allowed {
				p.addDelivery(&d, tallyOf(true, &table.Rows[i]))
			} else {
				p.addDenial(&d, tallyOf(false, &table.Rows[i]))
			}
		}
	})
}

// isUnder reports whether a purpose is the one asked about or under it, in an era or when it was withdrawn.
func (p *proof) isUnder(purpose policies.Purpose, era int) bool {
	return p.eras[era].hierarchy.Under(purpose, p.Purpose) || p.eras[p.start].hierarchy.Under(purpose, p.Purpose)
}

// place returns the era that decided a row. That is the era of its revision, with two exceptions that only a clock can
// tell. A row whose basis is "published" has the revision of the publication, and a run of equal decisions may go on
// after a withdrawal that is lifted at once. Either then counts as after the withdrawal's end, never as before it.
func (p *proof) place(d *logged.Decision) int {
	era, last := p.eras.at(d.Revision), p.eras.atTime(d.Last)
	for ; era < p.start && last > p.start; last-- {
		if !p.eras[last].stands {
			return last
		}
	}
	return era
}

// isOverdue reports whether, by its time, a delivery was made when a withdrawal of its purpose had long been in force.
func (p *proof) isOverdue(d *logged.Decision, purpose policies.Purpose) bool {
	from, to := p.eras.atTime(d.Last.Add(-audit.InForceWithin(d.Node))), p.eras.atTime(d.Last.Add(p.coverage.Slack))
	return from >= p.start && !slices.ContainsFunc(p.eras[from:to+1], func(e era) bool { return !e.forbids(purpose) })
}

// standing returns what the withdrawal says of a delivery for one of its purposes, or "" if nothing.
func (p *proof) standing(d *logged.Decision, purpose policies.Purpose, era int) Standing {
	under := p.isUnder(purpose, era)
	above := purpose != "" && p.eras[era].hierarchy.Under(p.Purpose, purpose)
	switch {
	case !under && !above && purpose != "":
		return ""
	case era >= p.start && p.eras[era].forbids(purpose):
		return Forbidden
	case p.isOverdue(d, purpose):
		return Doubtful
	case era < p.start:
		return ""
	case under || purpose == "": // a subscription without a purpose may be for any
		return AllowedAgain
	case p.eras[era].stands:
		return Above
	}
	return ""
}

// addDelivery lists a row under each of its purposes that the withdrawal bears on, and counts it once, as the gravest.
func (p *proof) addDelivery(d *logged.Decision, t spill.Tally) {
	era, own, gravest := p.place(d), p.eras.at(d.Revision), len(standings)
	// A run that began before the withdrawal has a delivery before it, however it went on.
	straddles := era != own && d.Basis != policies.BasisPublished
	for _, purpose := range d.Purposes() {
		if (era < p.start || straddles) && p.isUnder(purpose, own) {
			p.straddled = p.straddled || straddles
			p.noteBefore(d)
		}
		rank := slices.Index(standings, p.standing(d, purpose, era))
		if rank >= 0 {
			gravest = min(gravest, rank)
			p.count(p.deliveries, t, strconv.Itoa(rank), string(purpose), d.Client, d.Principal, string(d.Reason))
		}
	}
	if gravest < len(standings) {
		c := &p.Counts
		*[]*uint64{&c.Forbidden, &c.Doubtful, &c.AllowedAgain, &c.Above}[gravest] += d.Count
	}
}

func (p *proof) noteBefore(d *logged.Decision) {
	if p.LastBefore == nil || cmp.Or(d.Last.Compare(p.LastBefore.Last), cmp.Compare(d.Seq, p.LastBefore.Seq)) > 0 {
		p.LastBefore = new(*d)
	}
}

func (p *proof) addDenial(d *logged.Decision, t spill.Tally) {
	era := p.eras.at(d.Revision)
	if d.Basis == policies.BasisPublished {
		era = p.place(d)
	}
	if era >= p.start && p.isUnder(d.Purpose, era) {
		p.Counts.Denied += d.Count
		p.count(p.denials, t, "", string(d.Purpose), d.Client, d.Principal, string(d.Reason))
	}
}

func trafficOf(names []string, t spill.Tally) Traffic {
	traffic := Traffic{Purpose: policies.Purpose(names[1]), Reason: policies.Reason(names[4]), Recipient: Recipient{
		store.Party{Client: names[2], Principal: names[3]}, t.Allowed + t.Denied, micros(t.First), micros(t.Last),
	}}
	rank, err := strconv.Atoi(names[0])
	if err == nil {
		traffic.Standing = standings[rank]
	}
	return traffic
}

// Deliveries returns those since the withdrawal.
func (p *proof) Deliveries() list[Traffic] { return counted(p.deliveries, "", trafficOf) }

// Denials returns those since the withdrawal.
func (p *proof) Denials() list[Traffic] { return counted(p.denials, "", trafficOf) }

// addStoppages finds the subscriptions for the purpose that were paused at the withdrawal or since, or refused since.
// The topic of such a row is a filter, so the log cannot select them by it.
func (p *proof) addStoppages(ctx context.Context) error {
	found, full := map[Stoppage]Stoppage{}, false
	note := func(d *logged.Decision) bool {
		party := store.Party{Client: d.Client, Principal: d.Principal}
		key := Stoppage{Party: party, Filter: policies.Filter(d.Topic), Purpose: d.Purpose}
		_, shared := p.Topic.Intersect(key.Filter)
		_, known := found[key]
		era, s := p.eras.at(d.Revision), key
		s.Revision, s.Time, s.State = d.Revision, d.Last, stateOf(d)
		switch {
		case !shared || !p.isUnder(d.Purpose, era):
		case era < p.start && s.State == "resumed":
			delete(found, key)
		case era < p.start && s.State == "refused":
		case known || len(found) < mostStoppages:
			found[key] = s
		default:
			full = true
		}
		return true
	}
	queries := []logged.Query{
		{Kinds: []policies.DecisionKind{policies.DecidedPause}},
		{
			Kinds: []policies.DecisionKind{policies.DecidedSubscription}, Allowed: new(false),
			Since: p.Withdrawal.Time.Add(-p.coverage.Slack),
		},
	}
	for _, q := range queries {
		err := p.trail.Scan(ctx, p.query(q), note)
		if err != nil {
			return err
		}
	}
	p.Stopped = slices.AppendSeq(p.Stopped, maps.Values(found))
	slices.SortFunc(p.Stopped, func(a, b Stoppage) int {
		return cmp.Or(a.Time.Compare(b.Time), cmp.Compare(a.Client, b.Client), cmp.Compare(a.Filter, b.Filter))
	})
	if full {
		p.caveat("More subscriptions were paused or refused than the %d that are listed.", mostStoppages)
	}
	return nil
}

func stateOf(d *logged.Decision) string {
	switch {
	case d.Kind != policies.DecidedPause:
		return "refused"
	case d.Allowed:
		return "resumed"
	}
	return "paused"
}
