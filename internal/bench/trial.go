package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/telos-mqtt/telos/internal/shipped/load"
)

// workload is a load with a name.
type workload struct {
	title string
	load.Config
	devices *load.Devices // if set, it is run instead
}

func pairs(qos byte, window int) workload {
	return workload{title: fmt.Sprintf("125 pairs, QoS %d", qos), Config: load.Config{
		Groups: 125, Publishers: 1, Subscribers: 1, QoS: qos, Window: window,
	}}
}

var mainLoads = []workload{
	pairs(0, 16),
	pairs(1, 16),
	{
		title:  "5 publishers × 50 subscribers, QoS 0",
		Config: load.Config{Groups: 1, Publishers: 5, Subscribers: 50, Window: 16},
	},
}

// trial is one load on one broker.
type trial struct {
	label    string
	broker   broker
	work     workload
	reserved []string // if any, the subscribers are purpose-bound
	churn    bool

	samples []sample // one for each round
}

// sample is one run of a trial.
type sample struct {
	load.Result
	brokerCPU, loadCPU time.Duration
	changes            *load.Histogram
}

// enforcing is Telos as the targets have it: defaults, and 10,000 reservations or one for each device.
func (b *bench) enforcing(label string, work workload, flags ...string) *trial {
	reserved := sparse(max(b.count(10_000), 250))
	if work.devices != nil {
		reserved = deviceFilters(work.devices)
	}
	return &trial{label: label, broker: b.telos(flags...), work: work, reserved: reserved}
}

// interleave calls do for each of n things in every round. The order turns, so
// that neither drift in the machine nor a place in the order favours one.
func (b *bench) interleave(n int, do func(i int) error) error {
	for round := range b.rounds {
		for i := range n {
			if err := do((i + round) % n); err != nil {
				return err
			}
		}
	}
	return nil
}

// measure runs the trials, each time on a new broker process.
func (b *bench) measure(ctx context.Context, trials ...*trial) error {
	return b.interleave(len(trials), func(i int) error {
		t := trials[i]
		return t.broker.with(ctx, func(s *server) error {
			got, err := b.sample(ctx, s, t)
			if err != nil {
				return err
			}
			b.record(t, got, s.isTelos)
			return b.keepProfile(s, t)
		})
	})
}

func (b *bench) record(t *trial, got sample, isTelos bool) {
	t.samples = append(t.samples, got)
	log.Printf("%d/%d  %-38s %-36s %9s a second, %d faults", len(t.samples), b.rounds, t.work.title, t.label,
		whole(got.Rate()), got.Faults())
	if isTelos {
		b.noteFaults(t, got)
	}
}

func (b *bench) noteFaults(t *trial, got sample) {
	if got.Faults() > 0 {
		b.faults = append(b.faults,
			fmt.Errorf("%s, %s: %d lost, %d duplicated, %d out of order, %d wrongly delivered, %d unacknowledged",
				t.label, t.work.title, got.Lost, got.Duplicated, got.OutOfOrder, got.Wrong, got.Unacknowledged))
	}
}

func (b *bench) sample(ctx context.Context, s *server, t *trial) (sample, error) {
	if err := s.prepare(ctx, t.reserved); err != nil {
		return sample{}, err
	}
	c := t.work.Config
	c.Target, c.Prefix, c.Payload = s.target(), root, cmp.Or(c.Payload, 100)
	c.Duration, c.Warmup = b.duration(), min(b.duration()/4, time.Second)
	if len(t.reserved) > 0 {
		c.Purposes, c.Prohibited = true, min(5, c.Groups)
	}
	changers := crowd{}
	if t.churn {
		var err error
		changers, err = gather(ctx, s, churnClients)
		defer changers.close()
		if err == nil {
			// A client's first command costs an extra round trip.
			err = changers.each(1, func(i int) error { return change(changers.clients[i], i, 1) })
		}
		if err != nil {
			return sample{}, err
		}
	}

	var (
		got      sample
		failures []error
		churning errgroup.Group
		marks    int
	)
	c.Mark = func() {
		broker, err1 := s.use()
		self, err2 := readUse(os.Getpid())
		// The first mark leaves the readings, and the second the differences.
		got.brokerCPU, got.loadCPU = broker.cpu-got.brokerCPU, self.cpu-got.loadCPU
		failures = append(failures, err1, err2)
		marks++
		if marks == 1 && t.churn {
			churning.Go(func() (err error) {
				got.changes, err = changers.churn(ctx, c.Groups, c.Duration)
				return err
			})
		}
	}
	result, err := t.work.run(ctx, s, c)
	err = errors.Join(append(failures, err, churning.Wait())...)
	got.Result = result
	if err == nil && result.Deliveries == 0 {
		err = errors.New("nothing was delivered in the measured period; quieten the machine or raise RUN_SECONDS")
	}
	return got, err
}

func (w *workload) run(ctx context.Context, s *server, c load.Config) (load.Result, error) {
	if w.devices != nil {
		return runDevices(ctx, s, *w.devices, c)
	}
	return load.Run(ctx, c)
}

const (
	churnRate    = 200 // changes a second
	churnClients = 20
)

// churn changes the reservations of the devices under load for d, on a fixed
// schedule. A change's time runs from when it was due, so a broker that falls
// behind is charged for the queue too.
func (c crowd) churn(ctx context.Context, devices int, d time.Duration) (*load.Histogram, error) {
	began, times := time.Now(), make([]load.Histogram, churnClients)
	err := c.each(churnClients, func(worker int) error {
		for i := worker; i < int(d.Seconds()*churnRate) && ctx.Err() == nil; i += churnClients {
			due := began.Add(time.Duration(i) * time.Second / churnRate)
			time.Sleep(time.Until(due))
			if err := change(c.clients[worker], i%devices, i/devices); err != nil {
				return err
			}
			times[worker].Add(time.Since(due))
		}
		return nil
	})
	all := new(load.Histogram)
	for i := range times {
		all.Merge(&times[i])
	}
	return all, err
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func (t *trial) each(figure func(sample) float64) []float64 {
	values := make([]float64, len(t.samples))
	for i, s := range t.samples {
		values[i] = figure(s)
	}
	return values
}

func (t *trial) rates() []float64 { return t.each(sample.Rate) }

func (t *trial) rate() float64 { return median(t.rates()) }

// latency returns a quantile in milliseconds.
func (t *trial) latency(q float64) float64 {
	return median(t.each(func(s sample) float64 { return millis(s.Latency.Quantile(q)) }))
}

func (t *trial) meanLatency() float64 {
	return median(t.each(func(s sample) float64 { return millis(s.Latency.Mean()) }))
}

// cpu returns the broker's microseconds for each delivery.
func (t *trial) cpu() float64 { return median(t.cpus()) }

func (t *trial) cpus() []float64 {
	return t.each(func(s sample) float64 { return 1000 * millis(s.brokerCPU) / float64(s.Deliveries) })
}

func (t *trial) loadCPU() float64 {
	return median(t.each(func(s sample) float64 { return 1000 * millis(s.loadCPU) / float64(s.Deliveries) }))
}

func (t *trial) faults() (total uint64) {
	for _, s := range t.samples {
		total += s.Faults()
	}
	return total
}

func millis(d time.Duration) float64 { return d.Seconds() * 1000 }
