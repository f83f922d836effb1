package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/shipped/load"
)

// groupMembers is the size of the shared group that reads the devices.
const groupMembers = 10

// userLoad is a load of the section users, under the name that -loads knows it by.
type userLoad struct {
	name string
	workload
	overTLS bool
}

func (b *bench) userLoads() []userLoad {
	devices := func(count int, interval time.Duration, how string) workload {
		count = b.count(count)
		return workload{
			title:   fmt.Sprintf("%s devices, %s", whole(float64(count)), how),
			devices: &load.Devices{Prefix: root, Count: count, Members: groupMembers, Interval: interval},
		}
	}
	subscribers := b.count(1000)
	return []userLoad{
		{name: "devices", workload: devices(9000, time.Second, "once a second")},
		{name: "tls", workload: devices(2000, time.Second/4, "four times a second, TLS"), overTLS: true},
		{name: "fan-out", workload: workload{
			title:  fmt.Sprintf("5 publishers × %s subscribers, QoS 0", whole(float64(subscribers))),
			Config: load.Config{Groups: 1, Publishers: 5, Subscribers: subscribers, Window: 16},
		}},
		{name: "large", workload: workload{
			title:  "4 pairs, 1 MB, QoS 1",
			Config: load.Config{Groups: 4, Publishers: 1, Subscribers: 1, QoS: 1, Window: 2, Payload: 1_000_000},
		}},
	}
}

// chosenUserLoads returns those that -loads names, or all.
func (b *bench) chosenUserLoads() ([]userLoad, error) {
	all := b.userLoads()
	var names []string
	for _, l := range all {
		names = append(names, l.name)
	}
	var chosen []userLoad
	for _, name := range splitList(b.loads) {
		i := slices.Index(names, name)
		if i < 0 {
			return nil, fmt.Errorf("there is no load %q; the loads are %q", name, names)
		}
		chosen = append(chosen, all[i])
	}
	if chosen == nil {
		return all, nil
	}
	return chosen, nil
}

// users compares the CPU time for a message on loads like those of real deployments.
func (b *bench) users(ctx context.Context) (string, error) {
	loads, err := b.chosenUserLoads()
	if err != nil {
		return "", err
	}
	var (
		s      site
		secure security
	)
	defer s.close()
	err = s.prepare(func() {
		authority := harness.NewAuthority(&s)
		secure = security{authority.Issue("127.0.0.1"), authority.ClientConfig()}
		secure.client.ServerName = "127.0.0.1"
	})
	if err != nil {
		return "", err
	}
	t := newTable(2, "Load", "Broker", "Deliveries a second", "p50 ms", "p99 ms", "Broker CPU µs", "Range",
		"Load CPU µs", "Faults")
	for _, l := range loads {
		c := b.contestants(l.workload, peerBrokers...)
		for _, trial := range c {
			if l.overTLS {
				trial.broker.secure = &secure
			}
		}
		if err := b.measure(ctx, c...); err != nil {
			return "", err
		}
		title := l.title + ": " + times(c[0].cpu()/c.leanestPeer().cpu()) + " the CPU of the leanest peer"
		for _, r := range c {
			cpus := r.cpus()
			t.row(title, r.label, whole(r.rate()), short(r.latency(0.5)), short(r.latency(0.99)), short(r.cpu()),
				short(slices.Min(cpus))+" to "+short(slices.Max(cpus)), short(r.loadCPU()), whole(float64(r.faults())))
			title = ""
		}
	}
	return t.String(), nil
}

func (c contest) leanestPeer() *trial {
	return slices.MinFunc(c[1:], func(a, b *trial) int { return cmp.Compare(a.cpu(), b.cpu()) })
}

// runDevices runs the devices with the target, the times and the mark of c.
func runDevices(ctx context.Context, s *server, d load.Devices, c load.Config) (load.Result, error) {
	d.Target, d.Payload, d.Purposes, d.Partitioned = c.Target, c.Payload, c.Purposes, s.noSharing
	d.Warmup, d.Duration, d.Mark = c.Warmup, c.Duration, c.Mark
	return load.RunDevices(ctx, d)
}

// deviceFilters returns a filter for each device.
func deviceFilters(d *load.Devices) []string {
	filters := make([]string, d.Count)
	for i := range filters {
		filters[i] = d.Filter(i)
	}
	return filters
}
