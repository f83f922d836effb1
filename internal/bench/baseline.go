package main

import (
	"context"
	"fmt"
	"os/exec"
	"strings"
)

// againstBaseline compares two builds of Telos on the loads with a few hot topics.
func (b *bench) againstBaseline(ctx context.Context) (string, error) {
	varied, single, persistent := pairs(0, 16), pairs(0, 1), pairs(1, 16)
	varied.Topics, varied.title = 16, varied.title+", 16 topics each"
	single.title += ", one in flight"
	persistent.Persistent, persistent.title = true, persistent.title+", persistent"
	t := newTable(1, "Load", "Baseline, a second", "Telos, a second", "CPU µs before", "CPU µs after", "Loss", "Range")
	for _, work := range append([]workload{varied, single, persistent}, mainLoads...) {
		base, current := b.enforcing("Baseline", work), b.enforcing("Telos", work)
		base.broker = b.telosAt(b.baseline)
		if err := b.measure(ctx, base, current); err != nil {
			return "", err
		}
		loss := losses(current, base)
		t.row(work.title, whole(base.rate()), whole(current.rate()), short(base.cpu()), short(current.cpu()),
			percent(median(loss)), percentRange(loss))
	}
	return t.String() + b.baselineNote(), nil
}

// baselineNote names the baseline, if there is one, as it names itself.
func (b *bench) baselineNote() string {
	if b.baseline == "" {
		return ""
	}
	version, _ := exec.Command(b.baseline, "version").Output() // it has just served, so it runs
	first, _, _ := strings.Cut(string(version), "\n")
	return fmt.Sprintf("\nThe baseline is `%s`.\n", first)
}
