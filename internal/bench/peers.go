package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"slices"

	"github.com/telos-mqtt/telos/internal/testenv"
)

// contest is one load on Telos, which comes first, and on peers.
type contest []*trial

func (b *bench) contest(ctx context.Context, work workload, peers ...broker) (contest, error) {
	c := b.contestants(work, peers...)
	return c, b.measure(ctx, c...)
}

func (b *bench) contestants(work workload, peers ...broker) contest {
	c := contest{b.enforcing("Telos", work)}
	for _, peer := range peers {
		c = append(c, &trial{label: peer.name, broker: peer, work: work})
	}
	return c
}

func (c contest) fastestPeer() *trial {
	return slices.MaxFunc(c[1:], func(a, b *trial) int { return cmp.Compare(a.rate(), b.rate()) })
}

// figures is the table of all that was measured in the contests.
func figures(contests ...contest) string {
	t := newTable(2, "Load", "Broker", "Deliveries a second", "Range", "p50 ms", "p99 ms", "Broker CPU µs",
		"Load CPU µs", "Faults")
	for _, c := range contests {
		title := c[0].work.title + ": " + times(c[0].rate()/c.fastestPeer().rate()) + " the fastest peer"
		for _, r := range c {
			t.row(title, r.label, whole(r.rate()), spread(r.rates()), short(r.latency(0.5)), short(r.latency(0.99)),
				short(r.cpu()), short(r.loadCPU()), whole(float64(r.faults())))
			title = ""
		}
	}
	return t.String()
}

func (b *bench) peers(ctx context.Context) (string, error) {
	var contests []contest
	for _, work := range mainLoads {
		c, err := b.contest(ctx, work, peerBrokers...)
		if err != nil {
			return "", err
		}
		contests = append(contests, c)
	}
	varied := pairs(0, 16)
	varied.Topics, varied.title = 16, varied.title+", 16 topics each"
	c, err := b.contest(ctx, varied, stockMochi, nats)
	if err != nil {
		return "", err
	}
	contests = append(contests, c)

	const picture = "performance.svg"
	if b.page != "" {
		if err := os.WriteFile(filepath.Join(filepath.Dir(b.page), picture), []byte(chart(contests)),
			0o644); err != nil {
			return "", err
		}
	}
	return fmt.Sprintf("![Deliveries a second of each broker under each load](%s)\n\n%s\nThe peers are %s.\n",
		picture, figures(contests...), peerVersions()), nil
}

func peerVersions() string {
	var mochiVersion, mosquittoVersion string
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, module := range info.Deps {
			if module.Path == "github.com/mochi-mqtt/server/v2" {
				mochiVersion = module.Version
			}
		}
	}
	if program, err := mosquittoProgram(); err == nil {
		help, _ := exec.Command(program, "-h").Output() // its status is not zero
		mosquittoVersion = string(regexp.MustCompile(`\d+\.\d+\.\d+`).Find(help))
	}
	return fmt.Sprintf("mochi %s, Mosquitto %s and NATS %s", mochiVersion, mosquittoVersion,
		path.Base(testenv.NATS)[len("v2@"):])
}

func (b *bench) single(ctx context.Context) (string, error) {
	var contests []contest
	for qos := range byte(2) {
		c, err := b.contest(ctx, pairs(qos, 1), peerBrokers...)
		if err != nil {
			return "", err
		}
		contests = append(contests, c)
	}
	return figures(contests...), nil
}

func (b *bench) persistent(ctx context.Context) (string, error) {
	work := pairs(1, 16)
	work.Persistent, work.title = true, work.title+", persistent"
	c, encrypted := b.contestants(work, nats), b.enforcing("Telos, with a storage key", work)
	encrypted.broker = b.encrypting()
	if err := b.measure(ctx, c[0], encrypted, c[1]); err != nil {
		return "", err
	}
	cost := losses(encrypted, c[0])
	return figures(c) + "\nWith a storage key, Telos delivers " + whole(encrypted.rate()) + " a second. The cost is " +
		percent(median(cost)) + " (" + percentRange(cost) + ").\n", nil
}
