package main

import (
	"context"
	"fmt"

	"github.com/telos-mqtt/telos/internal/shipped/load"
)

// idle is Telos with nothing to enforce and nothing to record.
func (b *bench) idle(work workload) *trial {
	return &trial{label: "Telos, nothing reserved, no audit", broker: b.telos("--audit=false"), work: work}
}

// losses returns, for each round, the share of base's throughput that t lacks.
// Runs of one round lie close in time, so the machine's drift cancels.
func losses(t, base *trial) []float64 {
	shares := t.rates()
	for i, rate := range base.rates() {
		shares[i] = 1 - shares[i]/rate
	}
	return shares
}

func (b *bench) overhead(ctx context.Context) (string, error) {
	t := newTable(1, "Load", "Nothing reserved, a second", "Enforced, a second", "CPU µs before", "CPU µs after",
		"Cost", "Range")
	for _, work := range mainLoads {
		base, full := b.idle(work), b.enforcing("Telos", work)
		if err := b.measure(ctx, base, full); err != nil {
			return "", err
		}
		cost := losses(full, base)
		t.row(work.title, whole(base.rate()), whole(full.rate()), short(base.cpu()), short(full.cpu()),
			percent(median(cost)), percentRange(cost))
	}
	return t.String(), nil
}

func (b *bench) churn(ctx context.Context) (string, error) {
	trials := []*trial{b.enforcing("hybrid, no changes", mainLoads[0])}
	for _, mode := range []string{"hybrid", "subscribe", "publish"} {
		t := b.enforcing(mode, mainLoads[0], "--mode", mode)
		t.churn, trials = true, append(trials, t)
	}
	if err := b.measure(ctx, trials...); err != nil {
		return "", err
	}
	t := newTable(1, "Mode", "Deliveries a second", "Cost", "Range", "In force, p50 ms", "In force, p99 ms", "Faults")
	t.row(trials[0].label, whole(trials[0].rate()), "", "", "", "", whole(float64(trials[0].faults())))
	for _, r := range trials[1:] {
		var changes load.Histogram
		for _, s := range r.samples {
			changes.Merge(s.changes)
		}
		cost := losses(r, trials[0])
		t.row(r.label, whole(r.rate()), percent(median(cost)), percentRange(cost),
			short(millis(changes.Quantile(0.5))), short(millis(changes.Quantile(0.99))), whole(float64(r.faults())))
	}
	return t.String(), nil
}

// paperRows are the paper's configurations, with the relative overheads that
// its two tables give for HivePBAC.
var paperRows = []struct {
	label               string
	flags               []string
	throughput, latency string
}{
	{"NoF: scanned, nothing reserved", nil, "13.6%", "9.0%"},
	{"FoS: on subscribe", []string{"--mode", "subscribe"}, "12.6%", "6.9%"},
	{"FoP_Cache: on publish, cached", []string{"--mode", "publish"}, "20.1%", "19.6%"},
	{"Hbr: hybrid", []string{"--mode", "hybrid"}, "25.0%", "34.0%"},
	{"FoP: on publish", []string{"--mode", "publish", "--no-cache"}, "25.9%", "36.2%"},
	{"FoP_Flat: on publish, flat index", []string{"--mode", "publish", "--no-cache", "--index", "flat"}, "43.7%",
		"2,167.6%"},
}

func (b *bench) paper(ctx context.Context) (string, error) {
	work := pairs(0, 16)
	work.SilentSubscriptions, work.Topics = 2, 3
	plain, base := &trial{label: "Plain broker: stock mochi", broker: stockMochi, work: work}, b.idle(work)
	base.label = "Plain broker: " + base.label
	trials := []*trial{plain, base}
	for _, row := range paperRows {
		t := &trial{label: row.label, broker: b.telos(row.flags...), work: work}
		if row.flags != nil {
			t.reserved = sparse(1000)
		}
		trials = append(trials, t)
	}
	if err := b.measure(ctx, trials...); err != nil {
		return "", err
	}
	throughput := newTable(1, "Throughput", "Deliveries a second", "Overhead on stock mochi", "On plain Telos",
		"The paper's overhead", "Faults")
	latency := newTable(1, "Latency", "Mean ms", "Overhead on stock mochi", "On plain Telos", "The paper's overhead")
	for i, t := range trials {
		var paperThroughput, paperLatency string
		if i >= 2 {
			paperThroughput, paperLatency = paperRows[i-2].throughput, paperRows[i-2].latency
		}
		// Each overhead is given only for the rows below its baseline.
		var fewer, longer [2]string
		for j, baseline := range trials[:min(i, 2)] {
			fewer[j], longer[j] = percent(1-t.rate()/baseline.rate()), percent(t.meanLatency()/baseline.meanLatency()-1)
		}
		throughput.row(t.label, whole(t.rate()), fewer[0], fewer[1], paperThroughput, whole(float64(t.faults())))
		latency.row(t.label, short(t.meanLatency()), longer[0], longer[1], paperLatency)
	}
	return throughput.String() + "\n" + latency.String(), nil
}

func (b *bench) trees(ctx context.Context) (string, error) {
	// Even a shrunk tree must cover every device of the load.
	few, many := max(b.count(10_000), 1300), max(b.count(100_000), 1300)
	shapes := []struct {
		name    string
		matches int
		filters []string
	}{{"sparse", 1, sparse(few)}, {"dense", denseMatches, dense(few)}, {"sparse", 1, sparse(many)}}
	work := pairs(0, 16)
	work.Topics = 16
	var trials []*trial
	for _, shape := range shapes {
		label := fmt.Sprintf("%s, %d", shape.name, len(shape.filters))
		trials = append(trials,
			&trial{label: label, broker: b.telos(), work: work, reserved: shape.filters},
			&trial{label: label + ", no cache", broker: b.telos("--no-cache"), work: work, reserved: shape.filters})
	}
	if err := b.measure(ctx, trials...); err != nil {
		return "", err
	}
	t := newTable(1, "Tree", "Reservations", "Matching a topic", "Deliveries a second", "CPU µs", "With `--no-cache`",
		"CPU µs", "Faults")
	for i, shape := range shapes {
		cached, plain := trials[2*i], trials[2*i+1]
		t.row(shape.name, whole(float64(len(shape.filters))), whole(float64(shape.matches)), whole(cached.rate()),
			short(cached.cpu()),
			whole(plain.rate()), short(plain.cpu()), whole(float64(cached.faults()+plain.faults())))
	}
	return t.String(), nil
}
